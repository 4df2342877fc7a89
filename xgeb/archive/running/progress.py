"""What a job says while it works: one bar, or a plain line now and then."""

import datetime
import sys
import threading
import time
from types import TracebackType

import rich.console
import rich.progress

from xgeb.archive import terminal
from xgeb.compiled import jit

LOG_SECONDS = 30.0  # between plain lines
REDRAW_SECONDS = 0.2


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Progress:
    """The share of the whole job that is done, on standard error. Work is in any one unit."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._label = "starting"
        self._done = 0.0
        self._left = 0.0
        self._kept = 0.0  # done by earlier attempts
        self._share = 0.0
        self._started = time.monotonic()
        self._working_since = self._started
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log)

    def __enter__(self) -> "Progress":
        if self._quiet:
            jit.notice_spent.set()
        else:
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
            terminal.show(lines)

    def describe(self, label: str) -> None:
        self._label = terminal.escaped(label)

    def expect(self, left: float, kept: float = 0) -> None:
        """Say how much is still to do, and how much earlier attempts did."""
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
            seconds_left = (now - self._working_since) * self._left / self._done
            times += f", about {_clock(seconds_left)} left"
        return self._share, times

    def _log(self) -> None:
        while not self._ended.wait(LOG_SECONDS):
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
            while not self._ended.wait(REDRAW_SECONDS):
                share, times = self._state()
                text = f"{times} ({self._label})"
                bar.update(task, completed=share, description=text, refresh=True)
