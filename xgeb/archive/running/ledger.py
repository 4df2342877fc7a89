"""Which blocks are finished, and the files that show it."""

import contextlib
import dataclasses
import json
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

from xgeb.archive.running import sealed
from xgeb.arrays import Array

Outcome = tuple[list[Path], Array | None]  # the files that a task made, and what it counted


@dataclasses.dataclass(frozen=True)
class Receipt:
    sizes: dict[str, int]  # of its files
    counts: list[float]

    def missing(self) -> str | None:
        """Return a file that is not as it was left."""
        for name, size in self.sizes.items():
            try:
                if Path(name).stat().st_size != size:
                    return name
            except FileNotFoundError:
                return name
        return None


def perform(task: Callable[[], Outcome], durable: bool) -> Receipt:
    """Run a task. If it is to be `durable`, its files reach the disk before it counts as done."""
    files, counts = task()
    try:
        for path in files if durable else ():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        sizes = {str(path): path.stat().st_size for path in files}
    except FileNotFoundError as error:
        raise sealed.lost(error.filename) from None
    return Receipt(sizes, [] if counts is None else counts.tolist())


class Ledger:
    """The receipts, by the name of their block. With a path they outlive the process."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._lock = threading.Lock()
        self.receipts: dict[str, Receipt] = {}
        for line in path.read_bytes().splitlines() if path and path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):  # a kill cut it short
                name, sizes, counts = json.loads(line)
                self.receipts[name] = Receipt(sizes, counts)

    def is_done(self, name: str) -> bool:
        return name in self.receipts and self.receipts[name].missing() is None

    def add(self, name: str, receipt: Receipt) -> None:
        self.receipts[name] = receipt
        if self.path is None:
            return
        try:
            with self._lock, self.path.open("a") as file:
                file.write("\n" + json.dumps([name, receipt.sizes, receipt.counts]))
        except OSError as error:
            raise OSError(f"Cannot write {self.path} ({error.strerror}). Make room.") from None

    def check(self, names: Iterable[str]) -> None:
        for name in names:
            if missing := self.receipts[name].missing():
                raise sealed.lost(missing)
