"""What a job says while it works: one bar, or a plain line now and then."""

import datetime
import sys
import threading
import time
from types import TracebackType

import rich.console
import rich.progress

INTERVAL = 30.0  # seconds between plain lines


def plain(text: str) -> str:
    """Escape what a terminal would act on: names and attributes come from strangers' files."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Progress:
    """The share of the whole job that is done, on standard error. Work is in any one unit."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._label = "starting"
        self._done = self._left = self._kept = self._share = 0.0
        self._started = self._working_since = time.monotonic()
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log)

    def __enter__(self) -> "Progress":
        if not self._quiet:
            self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._ended.set()
        if not self._quiet:
            self._thread.join()

    def say(self, *lines: str) -> None:
        if not self._quiet:
            print("\n".join(map(plain, lines)), flush=True)

    def describe(self, label: str) -> None:
        self._label = plain(label)

    def expect(self, left: float, kept: float = 0) -> None:
        """Say how much is still to do, and how much earlier tries did."""
        if not self._done:  # a wait in the queue says nothing of the pace
            self._working_since = time.monotonic()
        self._left = left
        self._kept = kept

    def advance(self, work: float) -> None:
        with self._lock:
            self._done += work
            self._left = max(self._left - work, 0)

    def _state(self) -> tuple[float, str]:
        """Return the share that is done, which never falls, and the times."""
        now = time.monotonic()
        behind = self._done + self._kept
        self._share = max(self._share, behind / max(behind + self._left, 1))
        times = f"{_clock(now - self._started)} so far"
        if self._done and self._left:
            times += f", about {_clock((now - self._working_since) * self._left / self._done)} left"
        return self._share, times

    def _log(self) -> None:
        while not self._ended.wait(INTERVAL):
            share, times = self._state()
            print(
                f"xgeb: {int(100 * share)}%, {times} ({self._label})", file=sys.stderr, flush=True
            )

    def _draw(self) -> None:
        with rich.progress.Progress(
            rich.progress.BarColumn(),
            rich.progress.TaskProgressColumn(),
            rich.progress.TextColumn("{task.description}", markup=False),
            console=rich.console.Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar:
            task = bar.add_task("", total=1)
            while not self._ended.wait(0.2):
                share, times = self._state()
                text = f"{times} ({self._label})"
                bar.update(task, completed=share, description=text, refresh=True)
