"""The docs' tables are what examples/evidence prints, and the paper's claims hold."""

import re
from pathlib import Path

import compare
import numpy as np
import pytest
from accuracy import METHODS, errors, geometric_mean, standard_cases
from cases import CLOUDS, ROWS
from regret import MEANS, regret

ROOT = Path(__file__).parents[1]

# The least mean squared error of the R packages and scikit-image on each standard case, on the
# same draws. docs/evidence.md names them.
BEST_PEER = [0.03069, 0.0661, 0.14727, 0.14534, 0.14794, 0.26678]
BEST_PEER += [0.03271, 0.03872, 0.0484, 0.05617, 0.07922, 0.13527]


def lines_about(row, page):
    """Return the cells of each line that a page's tables have for a row, in the page's order."""
    lines = re.findall(r"^\|(.*)\|$", (ROOT / page).read_text("utf-8"), re.M)
    cells = [[cell.strip() for cell in line.split("|")] for line in lines]
    return [line for line in cells if line[0] == row.name]


def assert_alike(shown, printed):
    """Allow for rounding, and for a tie that another processor may break the other way."""
    counts = re.fullmatch(r"(\d+)(%| of \d+)", printed)
    if re.fullmatch(r"\d+\.\d+", printed):
        assert float(shown) == pytest.approx(float(printed), rel=0.005, abs=0.011)
    elif counts:
        assert shown.endswith(counts[2])
        assert int(shown.removesuffix(counts[2])) == pytest.approx(int(counts[1]), abs=1)
    else:
        assert shown == printed


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_the_readme_has_the_table_of_the_evidence(row):
    accuracy, *_ = lines_about(row, "docs/evidence.md")
    assert lines_about(row, "README.md") == [accuracy]


# pyDINEOF is slow, so the row of clouds is not run again.
RERUN = [row for row in ROWS if row.makers is not CLOUDS]


@pytest.mark.slow
@pytest.mark.parametrize("row", RERUN, ids=lambda row: row.name)
def test_the_evidence_is_what_the_comparison_prints(row):
    scores = compare.scores_of(row)
    printed = [compare.accuracy(row, scores), compare.harm(row, scores), compare.bands(row, scores)]
    if "fill" in row.options:
        del printed[1]  # a gap has no input to do harm to
    for shown_line, printed_line in zip(lines_about(row, "docs/evidence.md"), printed, strict=True):
        for shown, cell in zip(shown_line, printed_line, strict=True):
            assert_alike(shown, cell)


def test_the_default_is_the_most_accurate():
    found = np.array([errors(truth, seed) for seed, truth in enumerate(standard_cases().values())])
    assert (found.argmin(axis=1) == METHODS.index("geb")).all()
    ratios = found[:, 0] / BEST_PEER
    assert geometric_mean(ratios) <= 1
    assert ratios.max() <= 1.25
    assert found[0, -1] == pytest.approx(
        0.26459, rel=0.01
    )  # scikit-image: the draws are the peers'


@pytest.mark.parametrize("means", list(MEANS)[1:])
def test_regret_falls_as_n_grows(means):
    (_, small), (_, large) = regret(means, 256, 20), regret(means, 65536, 2)
    assert large["default"] < min(small["default"] / 3, 0.015)
    assert large["plain GEB (6.4)"] < small["plain GEB (6.4)"] / 2
    assert large["plain GEB (6.4)"] < large["soft threshold"]


def test_the_zero_signal_costs_a_bounded_total_risk():
    for n in (256, 16384):
        ideal, above = regret("zero", n, 20)
        assert ideal == 0
        assert n * above["zhang2005 (6.24)"] < 0.5  # Corollary 3.1
