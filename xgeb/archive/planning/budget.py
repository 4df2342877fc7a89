"""The memory and the threads that a run may use."""

import dataclasses
import numbers

from dask.utils import parse_bytes

from xgeb import memory as machine
from xgeb.memory import ROUNDING_MARGIN, format_bytes
from xgeb.workers import Worker, cores

PROGRAM_BYTES = 440 << 20  # the interpreter, the libraries and the compiler
# What one task may hold in any case. Under a tiny limit, a small disk chunk is no cause to refuse.
ALWAYS_ALLOWED_BYTES = 64 << 20
SMALLEST_BARE_NUMBER = 1 << 14  # bytes; a smaller limit without a unit was meant in MiB or GiB


@dataclasses.dataclass(frozen=True)
class Budget:
    memory: int
    workers: int
    smallest_worker: Worker | None = None  # of a cluster

    @property
    def usable(self) -> int:
        """The bytes for data: all but the program's own, and at least half of a small limit."""
        return max(self.memory - PROGRAM_BYTES, self.memory // 2)

    @property
    def reserved(self) -> int:
        return self.memory - self.usable

    def share(self, threads: int) -> int:
        """Return the bytes that each of this many tasks may hold."""
        share = self.usable // threads
        if self.smallest_worker is None:
            return share
        return min(share, self.smallest_worker.room)

    def threads(self, task_bytes: float) -> int:
        """Return how many tasks of this size can run at once; 0 if none can."""
        if task_bytes > self.share(1):
            return 0
        return min(int(self.usable // max(task_bytes, 1)), self.workers)


class TooLarge(MemoryError):
    """A refusal of work that needs this many bytes."""

    needed = 0


def budget_for(memory: int | str | None, workers: int | None) -> Budget:
    """Return the budget; by default half of the available memory, and every core."""
    try:
        limit = machine.available() // 2 if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit <= 0 or isinstance(memory, bool):
        raise ValueError(f"memory={memory!r} is not an amount of memory, such as '2GiB'.")
    if limit < SMALLEST_BARE_NUMBER and str(memory).replace(".", "").isdigit():
        raise ValueError(
            f"memory={memory!r} counts bytes. Give a unit, as in memory='{memory}GiB'."
        )
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
        raise ValueError(f"workers={workers!r} must be a whole number above 0.")
    return Budget(limit, int(workers or cores()))


def too_large(what: str, needed: int, budget: Budget) -> TooLarge:
    """Return a refusal that names a limit, or a size of worker, that would be enough."""
    worker = budget.smallest_worker
    if worker is not None and worker.room < needed:
        error = TooLarge(str(worker.too_small(what, needed)))
    else:
        enough = ROUNDING_MARGIN * (needed + min(PROGRAM_BYTES, needed))  # inverts `usable`
        error = TooLarge(
            f"{what} needs about {format_bytes(enough)} of memory, and the limit is "
            f"{format_bytes(budget.memory)}. Raise it with memory=, or split the data."
        )
    error.needed = needed
    return error
