"""xarray: which variables, coordinates, attributes and encodings, by the CF conventions."""
