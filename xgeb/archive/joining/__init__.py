"""Several files as one dataset. `multifile.py` is the place to start."""
