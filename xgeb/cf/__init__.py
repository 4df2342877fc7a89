"""The CF conventions, stated once for files and for xarray. Nothing here opens a file."""
