"""The GEB estimator (6.4) with the sinc kernel estimate (6.5), in O(n log n) for any spread.

The kernel is band-limited, so the values can be moved to a grid by polynomial interpolation, and
the estimate read back the same way. On the grid the kernel is sin(c k) / k at a distance of k
nodes. With 1 / k written as a short sum of decaying exponentials, the convolution becomes one
recursive sweep in each direction. A sweep crosses an empty stretch in one step, so far outliers
cost nothing, and their slowly decaying tails are still counted.
"""

import functools
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.compiled.jit import inlined, kernel
from xgeb.rules.base import Branch
from xgeb.rules.common import record_dof, slopes_start

ORDER = 8  # nodes that each value is spread over
LARGEST_MAGNITUDE = 1e100  # in sigmas; its position on the grid does not overflow
LARGEST_EXPONENT = 100.0  # exp(-100) is as good as 0, and no denormal, which would be slow
LANES = 8  # the exponentials fill whole SIMD registers of this many


def shrink(values: Array, slopes: Array, spans: Array, bandwidth: Array, floor: Array) -> None:
    """Apply x + f'(x) / max(f(x), floor) to the blocks that took the GEB branch."""
    if (spans["branch"] == Branch.GEB.value).any():
        _shrink(values, slopes, spans, bandwidth, floor, *_constants(values.dtype))


@functools.cache
def _constants(dtype: np.dtype[Any]) -> tuple[float, Array, Array, Array]:
    """Return the kernel's phase per node, the Lagrange basis, and the sum that stands for 1 / k."""
    # A smaller phase makes a finer grid, and a smaller step a finer quadrature. Each pair keeps the
    # error near the tolerance, which suits the type's precision.
    if dtype == np.float32:
        tolerance = 1e-5
        phase = 0.6
        step = 0.9
    else:
        tolerance = 1e-12
        phase = 0.125
        step = 0.35
    nodes = np.arange(ORDER) - (ORDER // 2 - 1.0)
    basis = np.linalg.inv(np.vander(nodes, increasing=True))  # [power, node]
    # The trapezoidal rule for 1 / k = integral of exp(s - k exp(s)) ds.
    fastest = -np.log(tolerance)
    terms = LANES * int(np.ceil(np.log(fastest / tolerance) / step / LANES))
    rates = fastest * np.exp(-step * np.arange(terms))
    return phase, basis, rates, step * rates


@kernel
def _shrink(
    values: Array,
    slopes: Array,
    spans: Array,
    bandwidth: Array,
    floor: Array,
    phase: float,
    basis: Array,
    rates: Array,
    weights: Array,
) -> None:
    for b in range(spans.size):
        span = spans[b]
        if not (span.sigma > 0 and span.branch == Branch.GEB.value):
            continue
        at = slopes_start(span, values, slopes)
        x = values[span.start : span.stop]
        slope = slopes[at:]
        per_sigma = bandwidth[b] / phase  # nodes in one sigma
        position = np.empty(x.size)
        for i in range(x.size):
            position[i] = (
                min(max(x[i] / span.sigma, -LARGEST_MAGNITUDE), LARGEST_MAGNITUDE) * per_sigma
            )
        node, skipped = _place(position)
        learned = slice(span.first - span.start, span.last - span.start)
        mass = _spread(position[learned], node[learned], basis, skipped.size)
        density = _convolve(mass, skipped, phase, rates, weights)
        polynomials = _polynomials(density, basis, per_sigma / (np.pi * (span.last - span.first)))
        for i in range(x.size):
            f = f1 = f2 = 0.0  # the density and its two derivatives, by Horner's rule
            own_node = np.uint64(node[i])
            for power in range(ORDER - 1, -1, -1):
                f2 = f2 * position[i] + 2 * f1
                f1 = f1 * position[i] + f
                f = f * position[i] + polynomials[power, own_node]
            scale = per_sigma / max(f, floor[b])
            score = f1 * scale
            x[i] = -span.sigma * score
            derivative = f2 * per_sigma * scale
            if f > floor[b]:
                derivative -= score * score
            slope[i] = 1 + derivative
        record_dof(span, slopes, at)


@inlined
def _place(position: Array) -> tuple[Array, Array]:
    """Return each value's first node, and how many empty nodes are skipped before each node.

    Only its fractional part is left of each position.
    """
    node = np.empty(position.size, np.int64)
    low = position[0]
    high = position[0]
    for p in position:
        low = min(low, p)
        high = max(high, p)
    low = np.floor(low)
    if high - low < ORDER * position.size:  # compact enough to keep every node, and not to sort
        for i in range(position.size):
            node[i] = np.floor(position[i]) - low
            position[i] -= np.floor(position[i])
        return node, np.zeros(int(np.floor(high) - low) + ORDER)
    skipped = np.zeros(ORDER * position.size)
    current = 0
    for i in _argsort(position):
        cell = np.floor(position[i])
        current += int(min(cell - low, ORDER))
        if cell - low > ORDER:
            skipped[current] = cell - low - ORDER
        node[i] = current
        low = cell
        position[i] -= cell
    return node, skipped[: current + ORDER]


@inlined
def _argsort(keys: Array) -> Array:
    """Merge sort, bottom up: `np.argsort` would add seconds of compilation."""
    n = keys.size
    width = 1
    order = np.empty(n, np.int64)
    merged = np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    while width < n:
        for start in range(0, n, 2 * width):
            middle = min(start + width, n)
            stop = min(start + 2 * width, n)
            i = start
            j = middle
            for k in range(start, stop):
                if j == stop or (i < middle and keys[order[i]] <= keys[order[j]]):
                    merged[k] = order[i]
                    i += 1
                else:
                    merged[k] = order[j]
                    j += 1
        order, merged = merged, order
        width *= 2
    return order


@inlined
def _spread(fraction: Array, node: Array, basis: Array, size: int) -> Array:
    """Return masses on the nodes that act like the values on any band-limited function."""
    moments = np.zeros((ORDER, size))
    for i in range(fraction.size):
        term = 1.0
        for power in range(ORDER):
            moments[power, np.uint64(node[i])] += term
            term *= fraction[i]
    mass = np.zeros(size)
    for k in range(ORDER):
        shifted = mass[k:]
        for m in range(size - ORDER + 1):
            for power in range(ORDER):
                shifted[m] += basis[power, k] * moments[power, m]
    return mass


@inlined
def _convolve(mass: Array, skipped: Array, phase: float, rates: Array, weights: Array) -> Array:
    """Return the sum over k of mass[m + k] sin(phase k) / k, at every node m."""
    result = np.zeros(mass.size)
    # One phasor for each exponential sums the masses so far. It turns and decays at each node.
    real = np.empty(rates.size)
    imaginary = np.empty(rates.size)
    decay = np.empty(rates.size)
    for t in range(rates.size):
        decay[t] = np.exp(-rates[t])
    cos = np.cos(phase)
    sin = np.sin(phase)
    for backward in range(2):
        real.fill(0)
        imaginary.fill(0)
        for step in range(1, mass.size):
            m = mass.size - 1 - step if backward else step
            before = m + 1 if backward else m - 1
            skip = skipped[max(m, before)]
            total = 0.0
            for t in range(rates.size):
                a = (real[t] + mass[before]) * decay[t]
                b = imaginary[t] * decay[t]
                real[t] = a * cos - b * sin
                imaginary[t] = a * sin + b * cos
                total += weights[t] * imaginary[t]
            if skip > 0:
                far_cos = np.cos(phase * skip)
                far_sin = np.sin(phase * skip)
                total = 0.0
                for t in range(rates.size):
                    fade = np.exp(-min(rates[t] * skip, LARGEST_EXPONENT))
                    a = real[t] * fade
                    b = imaginary[t] * fade
                    real[t] = a * far_cos - b * far_sin
                    imaginary[t] = a * far_sin + b * far_cos
                    total += weights[t] * imaginary[t]
            result[m] += total
    for m in range(mass.size):
        result[m] += phase * mass[m]
    return result


@inlined
def _polynomials(density: Array, basis: Array, factor: float) -> Array:
    """Return the polynomial through each run of ORDER nodes."""
    polynomials = np.zeros((ORDER, density.size))
    for power in range(ORDER):
        for m in range(density.size - ORDER + 1):
            total = 0.0
            for k in range(ORDER):
                total += basis[power, k] * density[m + k]
            polynomials[power, m] = factor * total
    return polynomials
