"""The memory and the threads that a run may use."""

import dataclasses
import numbers

from dask.utils import parse_bytes

from xgeb import memory as machine
from xgeb.memory import format_bytes
from xgeb.workers import Worker, cores

PROGRAM = 440 << 20  # the interpreter, the libraries and the compiler


@dataclasses.dataclass(frozen=True)
class Budget:
    memory: int
    workers: int
    worker: Worker | None = None  # the smallest of a cluster

    @property
    def usable(self) -> int:
        return max(self.memory - PROGRAM, self.memory // 2)

    def share(self, threads: int) -> int:
        """Return the bytes that each of this many tasks may hold."""
        own = self.usable // threads
        return own if self.worker is None else min(own, self.worker.room)

    def threads(self, each: float) -> int:
        """Return how many tasks of this size can run at once; 0 if none can."""
        return min(int(self.usable // max(each, 1)), self.workers) * (each <= self.share(1))


class TooLarge(MemoryError):
    """A refusal. Of several, the one with the largest need is shown, so that it is enough."""

    needed = 0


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
    return Budget(limit, int(workers or cores()))


def too_large(what: str, needed: int, budget: Budget) -> TooLarge:
    enough = 1.01 * (needed + min(PROGRAM, needed))  # still enough when it is rounded
    error = TooLarge(
        f"{what} needs about {format_bytes(enough)} of memory, and the limit is "
        f"{format_bytes(budget.memory)}. Raise it with memory=, or split the data."
    )
    if budget.worker is not None and budget.worker.room < needed:
        error = TooLarge(*budget.worker.too_small(what, needed).args)
    error.needed = needed
    return error
