"""Series that repeat another, as a station listed twice or a cyclic longitude does.

Their noise is shared, and would pass for signal. So only the first takes part.
"""

import numpy as np

from xgeb.arrays import Array


def originals(data: Array, seen: Array) -> Array:
    """Return, for each cell, the flat index of the first whose samples are the same."""
    rows = np.where(seen, data, np.nan).reshape(-1, data.shape[-1])
    found = np.arange(len(rows))
    first = dict[bytes, int]()
    for k in np.flatnonzero(seen.any(axis=-1)).tolist():
        found[k] = first.setdefault(rows[k].tobytes(), k)
    return found.reshape(data.shape[:-1])


def is_copy(source: Array) -> Array:
    return np.asarray(source != np.arange(source.size).reshape(source.shape))


def fill(fields: dict[str, Array], source: Array) -> None:
    """Give each copy the results of its original."""
    copy = is_copy(source)
    original = np.unravel_index(source[copy], source.shape)
    for values in fields.values():
        values[copy] = values[original]
