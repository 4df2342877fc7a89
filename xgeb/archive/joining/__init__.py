"""Several files as one record."""
