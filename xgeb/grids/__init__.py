"""Series that share their signal help each other. Start at `window.py`."""
