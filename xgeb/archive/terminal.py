"""A job's dealings with its terminal or batch queue: the text it prints, and the signals it gets.

The command line imports this before it knows whether there is work, so it imports no library.
"""

import contextlib
import re
import shlex
import signal
import threading
from collections.abc import Iterable, Iterator

# The signals by which terminals and queues end a job. Windows has only the first.
_ENDINGS = ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")

# In the library's messages: a keyword that is no part of a path, and its value if it has one.
_KEYWORD = r"""(?<![\w/])({})=('[^']*'|"[^"]*"|\([^)]*\)|[\w.+-]*\w|)"""
_IN_WARNINGS = ("dim", "by", "across", "variables", "where")
_SHORTER = {"variables": "--var"}


def with_flags(message: str, keywords: Iterable[str] = _IN_WARNINGS) -> str:
    """Return one of the library's messages with each keyword as it is typed in a terminal."""
    pattern = _KEYWORD.format("|".join(keywords))
    return re.sub(pattern, lambda match: _as_typed(match[1], match[2]), message)


def _as_typed(keyword: str, value: str) -> str:
    flag = _SHORTER.get(keyword, "--" + keyword.replace("_", "-"))
    if (keyword, value) == ("where", "True"):
        return "--where all"
    if value in ("", "True"):
        return flag
    if value == "False":
        return f"--no-{keyword}"
    if value.startswith("("):
        items = re.findall(r"[^(),' ]+", value.replace("None", "none"))
        return f"{flag} {','.join(items)}"
    if value.startswith(("'", '"')):
        return f"{flag} {shlex.quote(value[1:-1])}"
    return f"{flag} {value}"


def escaped(text: str) -> str:
    """Escape what a terminal would act on: names and attributes come from strangers' files."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(lines: Iterable[str]) -> None:
    print("\n".join(map(escaped, lines)), flush=True)


@contextlib.contextmanager
def signals_as_interrupts(then_die: bool) -> Iterator[None]:
    """Raise KeyboardInterrupt on a signal that would kill at once, so that the job cleans up.

    With `then_die`, the signal has its usual effect after the clean-up.
    """
    caught: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        caught.append(number)
        if len(caught) == 1:  # queues repeat themselves, which must not cut the clean-up short
            raise KeyboardInterrupt

    taken = _unhandled_signals()
    try:
        for number in taken:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if caught and then_die:
            signal.raise_signal(caught[0])


def _unhandled_signals() -> list[int]:
    """Return the endings that the program neither handles nor ignores."""
    if threading.current_thread() is not threading.main_thread():
        return []  # Python lets only the main thread set handlers
    known = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
    return [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
