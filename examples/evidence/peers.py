"""The methods that xgeb is compared with.

Each peer takes one draw and its case, and yields an estimate for every setting that it tries.
A peer may use the case's true noise levels and periods. It never sees the truth, but compare.py
keeps whichever setting comes closest to it.
"""

import contextlib
import io
import warnings
from itertools import product

import numpy as np
import pydineof
import xarray as xr
from scipy import interpolate, ndimage, signal
from skimage import restoration
from statsmodels.api import OLS, tsa
from whittaker_eilers import WhittakerSmoother

WINDOWS = [3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 75, 99]
PENALTIES = 10 ** np.arange(-3, 8.1, 0.5)


def harmonics(size, periods, count):
    """Return columns of sines and cosines for the first `count` harmonics of each period."""
    frequencies = np.outer(np.arange(1, count + 1), 1 / np.array(periods)).ravel()
    phases = 2 * np.pi * np.outer(np.arange(size), frequencies)
    return np.hstack([np.sin(phases), np.cos(phases)])


def unchanged(y, case):
    yield "", y


# Series with noise


def savitzky_golay(y, case):
    for window, degree in product(WINDOWS, (2, 4)):
        if window > degree + 1:
            yield f"window {window}, degree {degree}", signal.savgol_filter(y, window, degree)


def butterworth(y, case):
    for cutoff, order in product(np.geomspace(0.01, 0.9, 16), (1, 2, 4)):
        numerator, denominator = signal.butter(order, cutoff)
        yield f"cutoff {cutoff:.2f}, order {order}", signal.filtfilt(numerator, denominator, y)


def gaussian(y, case):
    for width in np.geomspace(0.3, 30, 21):
        yield f"width {width:.1f}", ndimage.gaussian_filter1d(y, width)


def median(y, case):
    for window in WINDOWS:
        yield f"window {window}", ndimage.median_filter(y, window)


def wiener(y, case):
    for window, factor in product(WINDOWS[:8], (1, 2, 4)):
        padded = np.pad(y, window, "reflect")  # SciPy would pad with zeros
        estimate = signal.wiener(padded, window, factor * np.mean(case.sigma**2))
        yield f"window {window}, noise x {factor}", estimate[window:-window]


def spun_wavelets(y, shifts, **options):
    """Average scikit-image's wavelet denoiser over shifts along each axis."""
    denoise = restoration.denoise_wavelet
    return restoration.cycle_spin(y, denoise, max_shifts=shifts - 1, func_kw=options, workers=1)


def wavelet_threshold(y, case):
    rules = [("BayesShrink", "soft", 1), ("VisuShrink", "hard", 1), ("VisuShrink", "hard", 0.75)]
    for wavelet, (method, mode, factor) in product(("haar", "sym8"), rules):
        sigma = factor * np.sqrt(np.mean(case.sigma**2))
        options = {"wavelet": wavelet, "method": method, "mode": mode, "sigma": sigma}
        yield f"{wavelet}, {method} x {factor}", spun_wavelets(y, shifts=16, **options)


def total_variation(y, case):
    for factor in (0.125, 0.25, 0.5, 1, 2, 4, 8):
        weight = factor * np.sqrt(np.mean(case.sigma**2))
        yield f"weight {factor} sigma", restoration.denoise_tv_chambolle(y, weight, eps=1e-5)


def stl(y, case):
    if len(case.periods) == 1 and y.size > 2 * case.periods[0]:
        for seasonal in (7, 35):
            parts = tsa.STL(y, round(case.periods[0]), seasonal).fit()
            yield f"seasonal window {seasonal}", parts.trend + parts.seasonal


# Series with noise or gaps


def precisions(y, case):
    """Return weights from 0, in a gap, to 1, for the best sample."""
    if case.has_noise:
        return (case.sigma.min() / case.sigma) ** 2
    return np.isfinite(y).astype(float)


def smoothers(weights):
    for order, penalty in product((1, 2, 3), PENALTIES):
        smoother = WhittakerSmoother(penalty, order, weights.size, weights=weights.tolist())
        yield f"order {order}, lambda {penalty:.0e}", smoother.smooth


def whittaker(y, case):
    for setting, smooth in smoothers(precisions(y, case)):
        yield setting, np.array(smooth(np.nan_to_num(y).tolist()))


def harmonic_regression(y, case):
    """Fit the cycles and a Whittaker curve together, by one penalised least squares."""
    if not case.periods:
        return
    weights = precisions(y, case)
    y = np.nan_to_num(y)
    most = 4 if len(case.periods) == 1 else 1  # the tide's constituents are sinusoids
    waves = harmonics(y.size, case.periods, most)
    harmonic = np.tile(np.repeat(np.arange(1, most + 1), len(case.periods)), 2)  # of each column
    for setting, smooth in smoothers(weights):
        curve = np.array(smooth(y.tolist()))
        # The waves can explain only what the curve leaves of them and of the data.
        rough_waves = waves - np.transpose([smooth(wave) for wave in waves.T.tolist()])
        for count in range(1, most + 1):
            weighted = weights * waves[:, harmonic <= count].T
            rough = rough_waves[:, harmonic <= count]
            amplitudes, *_ = np.linalg.lstsq(weighted @ rough, weighted @ (y - curve))
            yield f"{count} harmonics, {setting}", curve + rough @ amplitudes


# Series with gaps


def interpolation(y, case):
    time = np.arange(y.size)
    seen = np.isfinite(y)
    yield "linear", np.interp(time, time[seen], y[seen])
    yield "PCHIP", interpolate.pchip_interpolate(time[seen], y[seen], time)


def kalman(y, case):
    """Regress on a line and the cycles, and fit the rest as ARIMA by maximum likelihood."""
    line = np.vander(np.linspace(-1, 1, y.size), 2)
    design = np.hstack([line, harmonics(y.size, case.periods, 3)])
    regression = OLS(y, design, missing="drop").fit().predict(design)
    for order in [(1, 0, 1), (3, 0, 0), (1, 1, 1)]:
        with warnings.catch_warnings(action="ignore"):  # a poor fit simply loses
            model = tsa.SARIMAX(y - regression, order=order, concentrate_scale=True)
            rest = model.fit(disp=False).predict(information_set="smoothed")
        yield f"ARIMA{order}", regression + rest


# Maps


def climatologies(y, case):
    """Yield what a peer may take out of the maps first: each cell's mean, or its seasons too."""
    cells = y.reshape(len(y), -1).T
    seen = np.isfinite(cells)
    for count in (0, 1, 2) if case.periods else (0,):
        design = np.column_stack([np.ones(len(y)), harmonics(len(y), case.periods, count)])
        inverses = np.linalg.pinv(seen[:, :, None] * design)  # least squares, cell by cell
        fitted = design @ inverses @ np.nan_to_num(cells)[:, :, None]
        yield f"{count} harmonics", fitted[:, :, 0].T.reshape(y.shape)


def blur(y, widths):
    """Return a Gaussian mean of the samples that are present, and 0 where none is near."""
    total = ndimage.gaussian_filter(np.nan_to_num(y), widths, truncate=8)
    weight = ndimage.gaussian_filter(np.isfinite(y).astype(float), widths, truncate=8)
    return total / np.maximum(weight, 1e-300)


def gaussian_blur(y, case):
    for name, climate in climatologies(y, case):
        for steps, cells in product((0, 0.3, 0.5, 0.8), (0.4, 0.6, 0.8, 1, 1.4, 2, 3)):
            estimate = climate + blur(y - climate, (steps, cells, cells))
            yield f"{name}, {steps} steps, {cells} cells", estimate


def eof(y, case):
    mean = y.mean(axis=0)
    anomalies = np.nan_to_num(y - mean).reshape(len(y), -1)
    left, singular, right = np.linalg.svd(anomalies, full_matrices=False)
    for rank in (2, 3, 4, 6, 8, 11, 15, 20, 27, 36):
        kept = (left[:, :rank] * singular[:rank] @ right[:rank]).reshape(y.shape)
        kept[np.isnan(y)] = np.nan  # land
        for cells in (0, 0.4, 0.6, 0.8, 1, 1.4):
            yield f"rank {rank}, blurred by {cells} cells", mean + blur(kept, (0, cells, cells))


def image_filters(y, case):
    """Apply scikit-image's filters to the anomalies, as one image of three dimensions."""
    sigma = case.sigma.mean()
    for name, climate in climatologies(y, case):
        anomalies = np.where(np.isnan(y), blur(y - climate, (0, 1, 1)), y - climate)
        for setting, estimate in total_variation(anomalies, case):
            yield f"{name}, total variation, {setting}", climate + estimate
        for wavelet in ("haar", "db2"):
            estimate = spun_wavelets(anomalies, shifts=2, wavelet=wavelet, sigma=sigma)
            yield f"{name}, BayesShrink, {wavelet}", climate + estimate


def inpainting(y, case):
    for name, climate in climatologies(y, case):
        maps = [restoration.inpaint_biharmonic(np.nan_to_num(m), np.isnan(m)) for m in y - climate]
        yield name, climate + np.array(maps)


def dineof(y, case):
    """Run pyDINEOF, which picks its rank by cross-validation. It needs positive values: kelvins."""
    maps = xr.DataArray(y, {"time": np.arange(len(y))}, ("time", "y", "x"))
    for alpha in (0.01, 0.1):
        with contextlib.redirect_stdout(io.StringIO()):
            filled = pydineof.run_2D(maps, nev=20, ncv=30, alpha=alpha, seed=0)
        yield f"time filter {alpha}", filled.values


SERIES = {
    "the input": unchanged,
    "Savitzky-Golay": savitzky_golay,
    "Butterworth": butterworth,
    "Gaussian": gaussian,
    "running median": median,
    "Wiener": wiener,
    "wavelet threshold": wavelet_threshold,
    "total variation": total_variation,
    "STL": stl,
    "Whittaker": whittaker,
    "harmonic regression": harmonic_regression,
}
GAPS_IN_SERIES = {
    "interpolation": interpolation,
    "Whittaker": whittaker,
    "harmonic regression": harmonic_regression,
    "Kalman smoother": kalman,
}
MAPS = {
    "the input": unchanged,
    "Gaussian blur": gaussian_blur,
    "EOF": eof,
    "scikit-image": image_filters,
}
GAPS_IN_MAPS = {"Gaussian blur": gaussian_blur, "inpainting": inpainting, "pyDINEOF": dineof}


def peers_for(case):
    if case.truth.ndim == 1:
        return SERIES if case.has_noise else GAPS_IN_SERIES
    return MAPS if case.has_noise else GAPS_IN_MAPS
