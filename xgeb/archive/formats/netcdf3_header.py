"""The length that a NetCDF 3 header promises. The library reads a truncated file as zeros."""

import math
import os
from typing import BinaryIO

_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # bytes, by type number


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int = 0) -> int:
        data = self.file.read(size or self.count_bytes)
        if len(data) < (size or self.count_bytes):
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_bytes), os.SEEK_CUR)

    def items(self) -> range:
        self.number(4)  # the list's tag
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip()
            self.skip(_SIZES[self.number(4)])


def _padded(size: int) -> int:
    return size + -size % 4


def promised_length(file: BinaryIO) -> int:
    """Return where the last value ends."""
    header = _Header(file)
    records = header.number()
    if records == 256**header.count_bytes - 1:  # a streamed file, which does not state the count
        records = 0
    lengths = []
    for _ in header.items():
        header.skip()
        lengths.append(header.number())
    header.skip_attributes()
    end = 0
    in_records = []
    for _ in header.items():
        header.skip()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _SIZES[header.number(4)] * math.prod(length or 1 for length in shape)
        header.number()  # the padded size, which overflows for large variables
        begin = header.number(header.offset_bytes)
        if shape and shape[0] == 0:
            in_records.append((begin, size))
        else:
            end = max(end, begin + size)
    step = sum(size if len(in_records) == 1 else _padded(size) for _, size in in_records)
    return max(
        [end] + [begin + (records - 1) * step + size for begin, size in in_records if records]
    )
