"""NetCDF and Zarr behind one description."""
