"""What the terminal shows while work goes on."""

import sys
from types import TracebackType

import rich.console
import rich.progress


def plain(text: str) -> str:
    """Escape what a terminal would act on: names and attributes come from strangers' files."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Progress:
    """One bar on standard error, if that is a terminal, for the pass that is running."""

    def __init__(self, quiet: bool) -> None:
        self._shown = not quiet and sys.stderr.isatty()
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeRemainingColumn(),
            console=rich.console.Console(stderr=True),
            transient=True,
        )
        self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> "Progress":
        if self._shown:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._shown:
            self._bar.stop()

    def start(self, label: str, total: int) -> None:
        self._bar.reset(self._task, description=plain(label), total=total)

    def advance(self) -> None:
        self._bar.advance(self._task)
