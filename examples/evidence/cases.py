"""The rows of the comparison: which records get which noise or gaps, and what xgeb is told."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from records import CYCLIC, MAPS, ROUGH, SIMULATED_CYCLES, SMOOTH, TEST_SIGNALS, Record
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

SERIES_DRAWS = 4
MAP_DRAWS = 1  # one draw of maps holds tens of thousands of samples


@dataclass
class Case:
    """Several draws of one record with noise or gaps."""

    name: str
    truth: np.ndarray
    periods: tuple[float, ...]
    draws: list[np.ndarray]
    sigma: np.ndarray  # each sample's noise level, which is 0 where only gaps were made

    @property
    def has_noise(self):
        return self.sigma.any()

    def scored(self, draw):
        """Return the samples that count: the hidden ones where there are gaps, and never land."""
        if self.has_noise:
            return np.isfinite(self.truth)
        return np.isfinite(self.truth) & np.isnan(draw)


def white(rng, shape):
    return rng.normal(size=shape)


def red(rng, shape):
    """Return AR(1) noise with a correlation of 0.7 between steps, and unit variance."""
    return lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], rng.normal(size=shape))


def smoothed(rng, shape):
    """Return noise that an instrument has smoothed over a few steps, with unit variance."""
    noise = gaussian_filter1d(rng.normal(size=shape), 1.5)
    return noise / noise.std()


def steady(rng, shape):
    return np.ones(shape)


def scattered(rng, shape):
    """Return a level for each sample, anywhere from a third to three times the usual one."""
    return 3 ** rng.uniform(-1, 1, shape)


def spells(rng, shape):
    """Return a level that is ten times as high in spells, for a fifth of the time."""
    return np.where(patches(rng, shape, 0.2, width=10), 10, 1)


def patches(rng, shape, share, width):
    """Return a mask that covers this share of the samples. A larger width gives larger patches."""
    cover = gaussian_filter(rng.normal(size=shape), width)
    return cover > np.quantile(cover, 1 - share)


def noise(name, size, kind=white, levels=steady):
    """Return a maker of cases whose noise level is `size` times the record's spread in time."""

    def make(record, rng):
        truth = record.values
        spread = np.sqrt(np.nanmean(truth.var(axis=0)))
        sigma = size * spread * levels(rng, truth.shape)
        count = SERIES_DRAWS if truth.ndim == 1 else MAP_DRAWS
        draws = [truth + sigma * kind(rng, truth.shape) for _ in range(count)]
        return Case(f"{record.name}, {name}", truth, record.periods, draws, sigma)

    return make


def gaps(name, share, width):
    """Return a maker of cases in which this share of the samples is hidden."""

    def make(record, rng):
        truth = record.values
        draws = []
        for _ in range(SERIES_DRAWS if truth.ndim == 1 else MAP_DRAWS):
            hidden = patches(rng, truth.shape, share, width)
            hidden[[0, -1]] = False  # xgeb does not extrapolate
            draws.append(np.where(hidden, np.nan, truth))
        return Case(f"{record.name}, {name}", truth, record.periods, draws, np.zeros(truth.shape))

    return make


@dataclass
class Row:
    """Every one of some records, spoilt in every one of some ways."""

    name: str
    records: list[Record]
    makers: list[Callable]
    options: dict = field(default_factory=dict)
    knows_sigma: bool = False

    @property
    def call(self):
        """Return the options as the table shows them."""
        shown = {"noise": '`noise="red"`', "fill": "`fill=True`", "across": "`across=`"}
        if self.knows_sigma:
            return "`sigma=`"
        return ", ".join(shown[option] for option in self.options)

    def cases(self):
        for record in self.records:
            for number, make in enumerate(self.makers):
                # A seed from the names, so that a new record or row changes no other's draws.
                seed = [number, *f"{self.name} {record.name}".encode()]
                yield make(record, np.random.default_rng(seed))


WHITE = [noise("noise 0.2", 0.2), noise("noise 0.5", 0.5)]
WEAK = [noise("noise 0.1", 0.1), noise("noise 0.3", 0.3)]
UNEQUAL = [noise("scattered levels", 0.3, levels=scattered), noise("spells", 0.2, levels=spells)]
CORRELATED = [noise("AR(1) noise", 0.3, red), noise("smoothed noise", 0.3, smoothed)]
OUTAGES = [gaps("short gaps", 0.25, width=1), gaps("long gaps", 0.25, width=6)]
CLOUDS = [gaps("30% cloud", 0.3, width=(0, 3, 3)), gaps("60% cloud", 0.6, width=(0, 3, 3))]
ACROSS = {"across": ("y", "x")}

MIXED = TEST_SIGNALS + SMOOTH + CYCLIC
ROWS = [
    Row("white noise on simulated jumps, peaks and chirps", TEST_SIGNALS, WHITE),
    Row("white noise on smooth real records", SMOOTH, WHITE),
    Row("white noise on real and simulated cycles", CYCLIC + SIMULATED_CYCLES, WHITE),
    Row("weak white noise on rough real records", ROUGH, WEAK),
    Row("known, unequal noise on real and simulated series", MIXED, UNEQUAL, knows_sigma=True),
    Row("correlated noise on real and simulated series", MIXED, CORRELATED, {"noise": "red"}),
    Row("white noise on real and modelled maps", MAPS, WHITE, ACROSS),
    Row("gaps in real series", SMOOTH + CYCLIC + ROUGH, OUTAGES, {"fill": True}),
    Row("clouds on real and modelled maps", MAPS, CLOUDS, {"fill": True} | ACROSS),
]
