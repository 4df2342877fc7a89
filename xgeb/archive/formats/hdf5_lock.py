"""The lock under which every call to the NetCDF and HDF5 libraries is made.

They are not thread-safe, and xarray may be calling them too, so the lock is xarray's own.
"""

import contextlib
import threading
import traceback
from collections.abc import Iterator
from typing import Any


def _xarrays_lock() -> Any:
    """It has no public name. Without it, xgeb's threads still keep out of each other's way."""
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        return threading.Lock()
    return NETCDF4_PYTHON_LOCK


LOCK = _xarrays_lock()  # not re-entrant


@contextlib.contextmanager
def locked() -> Iterator[None]:
    """Hold the lock. An error leaves without the objects that its frames would keep alive."""
    with LOCK:
        try:
            yield
        except BaseException as raised:
            error: BaseException | None = raised
            while error is not None:
                traceback.clear_frames(error.__traceback__)
                error = error.__context__
            raise
