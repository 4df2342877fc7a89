"""Files: open, stage and write.

Values are read and written as they are stored, without xarray's decoding, so that whatever is not
denoised is carried over exactly.
"""
