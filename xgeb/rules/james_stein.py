"""The positive-part James-Stein estimator, which the text under (2.9) allows on small blocks."""

from xgeb.arrays import Array
from xgeb.compiled.jit import kernel
from xgeb.rules.base import Branch
from xgeb.rules.common import slopes_start, tally


@kernel
def shrink(values: Array, slopes: Array, spans: Array) -> None:
    """Remove the share (n - 2) / sum(x^2) of every value, and at most all of it."""
    for span in spans:
        if span.sigma > 0 and span.branch == Branch.JAMES_STEIN.value:
            n = (span.last - span.first) / span.spacing
            energy = 0.0
            for i in range(span.first, span.last):
                energy += (values[i] / span.sigma) ** 2 / span.spacing
            share = 1.0 if energy <= n - 2 else (n - 2) / energy if n > 2 else 0.0
            # The share depends on x too, which adds 2 share / n to the mean slope.
            at = slopes_start(span, values, slopes)
            slope = slopes[at : at + span.stop - span.start]
            slope.fill(1 - share + 2 * share / n if share < 1 else 0.0)
            tally(span, slopes, at)
            for i in range(span.start, span.stop):
                values[i] *= share
