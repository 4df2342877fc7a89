"""NetCDF and Zarr behind one description."""

from xgeb.archive.formats.hdf5_lock import locked

# Even an import calls HDF5, and on a worker another task may be reading a file just then.
with locked():
    import h5py  # noqa: F401
    import netCDF4  # noqa: F401
