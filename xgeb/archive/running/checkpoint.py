"""Which blocks are finished, and the files that show it."""

import contextlib
import dataclasses
import json
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

from xgeb.archive.formats import write_errors
from xgeb.archive.running import checksummed
from xgeb.archive.running.tally import Tally


@dataclasses.dataclass(frozen=True)
class Written:
    """What a task returns: the files that it made, and what it counted."""

    files: list[Path]
    tally: Tally = dataclasses.field(default_factory=Tally)


Task = Callable[[], Written]


@dataclasses.dataclass(frozen=True)
class BlockRecord:
    """What is kept of a finished block."""

    file_sizes: dict[str, int]
    tally: Tally

    def lost_file(self) -> str | None:
        """Return a file that is not as it was left."""
        for name, size in self.file_sizes.items():
            try:
                if Path(name).stat().st_size != size:
                    return name
            except FileNotFoundError:
                return name
        return None


def perform(task: Task, durable: bool) -> BlockRecord:
    """Run a task. If it is to be `durable`, its files reach the disk before it counts as done."""
    written = task()
    try:
        if durable:
            for path in written.files:
                _flush(path)
        sizes = {str(path): path.stat().st_size for path in written.files}
    except FileNotFoundError as error:
        raise checksummed.lost(error.filename) from None
    return BlockRecord(sizes, written.tally)


def _flush(path: Path) -> None:
    """A network's file system may tell only now that it is full."""
    with path.open("r+b") as file, write_errors.writing("finished work", path.parent):
        os.fsync(file.fileno())


class Checkpoint:
    """The finished blocks, by name. With a path they outlive the process, as lines of JSON."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.blocks: dict[str, BlockRecord] = {}
        self._lock = threading.Lock()
        if path is not None and path.exists():
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError):  # a kill cut it short
                    name, sizes, tally = json.loads(line)
                    self.blocks[name] = BlockRecord(sizes, Tally.from_json(tally))

    def is_done(self, name: str) -> bool:
        return name in self.blocks and self.blocks[name].lost_file() is None

    def add(self, name: str, block: BlockRecord) -> None:
        self.blocks[name] = block
        if self.path is None:
            return
        line = json.dumps([name, block.file_sizes, block.tally.to_json()])
        with write_errors.writing("the output", self.path), self._lock, self.path.open("a") as file:
            file.write("\n" + line)  # the break comes first, to end a line that was cut short

    def check_files(self, names: Iterable[str]) -> None:
        """Refuse to go on if a file of these blocks has gone."""
        for name in names:
            path = self.blocks[name].lost_file()
            if path is not None:
                raise checksummed.lost(path)
