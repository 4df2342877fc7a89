"""The length that a NetCDF 3 header promises. The library reads a truncated file as zeros."""

import math
import os
from typing import BinaryIO

# The bytes of each type, by its number: byte, char, short, int, float, double, and CDF-5's five.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class _Header:
    """Reads the fields of a header, one after another."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        data = self.file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def type_bytes(self) -> int:
        return _SIZES[self.number(4)]

    def skip(self, item_bytes: int = 1) -> None:
        """Skip a name, or the values of an attribute."""
        self.file.seek(_padded(self.count() * item_bytes), os.SEEK_CUR)

    def items(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip()
            self.skip(self.type_bytes())


def _padded(size: int) -> int:
    """Round up to a multiple of four."""
    return (size + 3) // 4 * 4


def promised_length(file: BinaryIO) -> int:
    """Return where the last value ends."""
    header = _Header(file)
    records = header.count()
    if records == 256**header.count_bytes - 1:  # a streamed file, which does not state the count
        records = 0
    lengths = []
    for _ in header.items():  # the dimensions; that of the records has the length 0
        header.skip()
        lengths.append(header.count())
    header.skip_attributes()
    end = 0
    in_records = []
    for _ in header.items():  # the variables
        header.skip()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = header.type_bytes() * math.prod(length or 1 for length in shape)
        header.count()  # the padded size, which overflows for large variables
        begin = header.number(header.offset_bytes)
        if shape and shape[0] == 0:
            in_records.append((begin, size))
        else:
            end = max(end, begin + size)
    if not (records and in_records):
        return end
    sizes = [size for _, size in in_records]
    record_bytes = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))  # one is not padded
    end_of_first = max(begin + size for begin, size in in_records)
    return max(end, end_of_first + (records - 1) * record_bytes)
