"""Signals during a flight. Each lands the team, and only a second, separate Ctrl-C stops the motors.

Internal: `scripts` may use the names in `__all__`.
"""

import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

__all__ = ["handled"]

SEPARATE = 0.25  # s; a launcher that forwards Ctrl-C repeats it sooner than a person does
FROM_TERMINAL = ("SIGHUP", "SIGQUIT", "SIGTSTP", "SIGTTIN", "SIGTTOU")
"""Beside Ctrl-C. They reach every process of the job."""
_HARMLESS = ("SIGCHLD", "SIGCONT", "SIGINFO", "SIGPIPE", "SIGURG", "SIGWINCH", "SIGXFSZ")
_FATAL = ("SIGKILL", "SIGSTOP", "SIGBUS", "SIGFPE", "SIGILL", "SIGSEGV", "SIGSYS", "SIGTRAP")


def named(names: tuple[str, ...]) -> set[int]:
    """Those of the signals that this system has."""
    return {getattr(signal, name) for name in names if hasattr(signal, name)}


@contextmanager
def blocked(names: tuple[str, ...]) -> Iterator[None]:
    """The processes that this thread starts meanwhile never get these signals."""
    with ExitStack() as stack:
        if numbers := named(names):
            stack.callback(
                signal.pthread_sigmask, signal.SIG_SETMASK, signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
            )
        yield


@contextmanager
def handled(handler: Callable[[int], None]) -> Iterator[None]:
    """Hand `handler` the number of every signal that would end or pause the process. For the main thread only."""
    with ExitStack() as stack:
        for number in signal.valid_signals() - named(_HARMLESS + _FATAL):
            if (before := signal.getsignal(number)) is not None:  # else a library's C code handles it
                signal.signal(number, lambda caught, _: handler(caught))
                stack.callback(signal.signal, number, before)
        yield


class Signals:
    """What the outside has asked of a flight. `poll` brings the attributes up to date.

    Python runs a handler only when the main thread gets round to it, which a user's hook can put off. So the
    signals are read from the socket to which the interpreter writes their numbers at once.

    Attributes:
        first: the first signal's number; None before any.
        presses: how many separate Ctrl-Cs have come.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.first: int | None = None
        self.presses = 0
        self._clock = clock
        self._pressed_at = 0.0
        self._socket: socket.socket | None = None

    @property
    def reason(self) -> str | None:
        if self.first is None:
            return None
        name = next((each.name for each in signal.Signals if each == self.first), self.first)
        return "Ctrl-C" if self.first == signal.SIGINT else f"the signal {name}"

    @contextmanager
    def deferred(self, is_hung: Callable[[], bool]) -> Iterator[None]:
        """Hold signals back, and pass the first on to its own handler afterwards. Only the main thread can.

        While that thread `is_hung`, with the drones down, Ctrl-C frees it as usual.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def handler(number: int) -> None:
            if number == signal.SIGINT and is_hung():
                raise KeyboardInterrupt

        self._socket, writer = socket.socketpair()
        with self._socket, writer:
            self._socket.setblocking(False)
            writer.setblocking(False)
            before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            try:
                with handled(handler):
                    yield
            finally:
                signal.set_wakeup_fd(before)
                self.poll()
                self._socket = None
        if self.first is not None:
            signal.raise_signal(self.first)

    def poll(self) -> None:
        with suppress(BlockingIOError):
            for number in self._socket.recv(4096) if self._socket else ():
                self.note(number)

    def note(self, number: int) -> None:
        if number in named(_HARMLESS):  # it has a handler of the user's
            return
        self.first = self.first or number
        now = self._clock()
        if number == signal.SIGINT and (not self.presses or now - self._pressed_at >= SEPARATE):
            self.presses += 1
            self._pressed_at = now
