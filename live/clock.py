"""The time of a live flight: the wall clock's, or one that waits for the agents."""

import time

from flockopt.extensible import Extensible


class Clock(Extensible):
    """Real time, in seconds."""

    waits_for_restarts = False
    """Whether it stands still while an agent's process is replaced, or a hook runs."""

    def now(self) -> float:
        """Seconds since some fixed moment."""
        return time.monotonic()

    def sleep_until(self, moment: float) -> None:
        """Return once `now` has reached `moment`."""
        time.sleep(max(moment - self.now(), 0.0))

    def reply_timeout(self, deadline: float) -> float:
        """The real seconds for which to wait for an answer that is wanted by `deadline`."""
        return max(deadline - self.now(), 0.0)


class LockstepClock(Clock):
    """Time that passes only in `sleep_until`, so that a flight is the same on a fast machine and a busy one.

    It waits for each agent's answer for up to `patience` real seconds. Only simulated drones can fly by it.
    """

    waits_for_restarts = True

    def __init__(self, patience: float = 60.0) -> None:
        self.patience = patience
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep_until(self, moment: float) -> None:
        self._now = max(self._now, moment)

    def reply_timeout(self, deadline: float) -> float:
        return self.patience
