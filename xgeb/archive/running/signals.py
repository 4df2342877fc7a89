"""The signals by which queues and terminals end a job, turned into an interrupt that cleans up."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_ENDINGS = ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")


@contextlib.contextmanager
def as_interrupts(then_die: bool) -> Iterator[None]:
    """Take the signals that would kill at once; not those that the program handles or ignores.

    With `then_die`, such a signal has its usual effect after the clean-up.
    """
    caught: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        caught.append(number)
        if len(caught) == 1:  # queues repeat themselves, which must not cut the clean-up short
            raise KeyboardInterrupt

    known = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in known if is_main and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if caught and then_die:
            signal.raise_signal(caught[0])
