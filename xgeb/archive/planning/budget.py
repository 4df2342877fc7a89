"""The memory and the threads that a run may use."""

import dataclasses
import numbers

from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from xgeb import memory as machine
from xgeb.memory import format_bytes

PROGRAM = 440 << 20  # the interpreter, the libraries and the compiler


@dataclasses.dataclass(frozen=True)
class Budget:
    memory: int
    workers: int

    @property
    def usable(self) -> int:
        return max(self.memory - PROGRAM, self.memory // 2)


def budget_for(memory: int | str | None, workers: int | None) -> Budget:
    """Return the budget; by default half of the available memory, and every core."""
    try:
        limit = machine.available() // 2 if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit <= 0 or isinstance(memory, bool):
        raise ValueError(f"memory={memory!r} is not an amount of memory, such as '2GiB'.")
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
        raise ValueError(f"workers={workers!r} must be a whole number above 0.")
    return Budget(limit, int(workers or CPU_COUNT))


def too_large(what: str, needed: int, budget: Budget) -> MemoryError:
    enough = needed + min(PROGRAM, needed)
    return MemoryError(
        f"{what} needs about {format_bytes(enough)} of memory, and the limit is "
        f"{format_bytes(budget.memory)}. Raise it with memory=, or split the data."
    )
