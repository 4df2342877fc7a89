"""Compare xgeb with the best of its peers, and print the README's table.

python examples/evidence/compare.py [--cases]

It needs the extra `evidence`, and no network. docs/evidence.md describes the method.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr
from cases import ROWS
from peers import peers_for
from report import table
from scipy.stats import gmean

import xgeb


@dataclass
class Score:
    """How xgeb did on one case."""

    case: str
    peer: str  # the best one, with its setting
    over_peer: float  # xgeb's mean squared error over that peer's
    over_input: float  # and over the noisy input's; NaN for gaps
    coverage: float  # the share of the true values that lie in xgeb's 95% band


def best_peer(case):
    """Return the peer and setting with the least mean squared error over all draws, and that."""
    squares = defaultdict(list)
    for name, peer in peers_for(case).items():
        for draw in case.draws:
            for setting, estimate in peer(draw, case):
                error = (estimate - case.truth)[case.scored(draw)]
                squares[name, setting].append(np.mean(error**2))
    means = {key: np.mean(values) for key, values in squares.items()}
    name, setting = min(means, key=means.get)
    return f"{name} ({setting})" if setting else name, means[name, setting]


def score(row, case):
    dims = ("time", "y", "x")[: case.truth.ndim]
    options = dict(row.options)
    if row.knows_sigma:
        options["sigma"] = xr.DataArray(case.sigma, dims=dims)
    after = []
    before = []
    covered = []
    for draw in case.draws:
        result = xgeb.analyze(xr.DataArray(draw, dims=dims), "time", **options)
        scored = case.scored(draw)
        error = (result.denoised.values - case.truth)[scored]
        after.append(np.mean(error**2))
        before.append(np.mean((draw - case.truth)[scored] ** 2))
        stderr = result.stderr
        if not case.has_noise:  # a hidden sample holds the record's own noise too
            stderr = np.hypot(stderr, result.sigma.fillna(0))
        covered.append(np.mean(abs(error) <= 1.96 * stderr.values[scored]))
    peer, least = best_peer(case)
    mse = np.mean(after)
    return Score(case.name, peer, mse / least, mse / np.mean(before), np.mean(covered))


def scores_of(row):
    return [score(row, case) for case in row.cases()]


def accuracy(row, scores):
    """Return a line of the README's table."""
    ratios = np.array([score.over_peer for score in scores])
    lost = f"{np.sum(ratios > 1)} of {ratios.size}"
    return [row.name, row.call, two_places(gmean(ratios)), two_places(ratios.max()), lost]


def harm(row, scores):
    ratios = np.array([score.over_input for score in scores])
    worse = f"{np.sum(ratios > 1)} of {ratios.size}"
    return [row.name, two_places(gmean(ratios)), two_places(ratios.max()), worse]


def bands(row, scores):
    coverage = np.array([score.coverage for score in scores])
    return [row.name, f"{coverage.mean():.0%}", f"{coverage.min():.0%}"]


def details(score):
    ratios = [two_places(score.over_peer), two_places(score.over_input)]
    return [score.case, score.peer, *ratios, f"{score.coverage:.0%}"]


def two_places(ratio):
    return "" if np.isnan(ratio) else f"{ratio:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", action="store_true", help="list every case with its best peer")
    arguments = parser.parse_args()

    print("This takes a few minutes. MSE is the mean squared error.", flush=True)
    results = [(row, scores_of(row)) for row in ROWS]
    if arguments.cases:
        for row, scores in results:
            header = [row.name, "best peer", "MSE over the peer's", "over the input's", "coverage"]
            table(header, map(details, scores))
    table(
        ["data", "mean coverage of the 95% band", "least coverage"],
        [bands(row, scores) for row, scores in results],
    )
    table(
        ["data", "MSE over the input's", "worst case", "cases made worse"],
        [harm(row, scores) for row, scores in results if "fill" not in row.options],
    )
    table(
        ["data", "option", "MSE over the best peer's", "worst case", "cases lost"],
        [accuracy(row, scores) for row, scores in results],
    )


if __name__ == "__main__":
    main()
