"""Motion capture: calling the user's function on a thread of its own, where it may hang or fail."""

import queue
import threading
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.live.clock import Clock

Tracker = Callable[[], ArrayLike]
_SILENCE = 0.25  # s without a fix, after which a drone is lost


class Tracking:
    """Hands `forward` each drone's number and fix, whenever `request` is called and the last call has returned.

    Attributes:
        latest: (N, 3) positions or (N, 7) poses, with NaN for a drone that is lost.
        requests: the calls that wait for the thread.
    """

    def __init__(self, tracker: Tracker, count: int, clock: Clock, forward: Callable[[int, Array], None]) -> None:
        self._tracker = tracker
        self._clock = clock
        self._forward = forward
        self._seen_at = np.full(count, -np.inf)
        self.latest = self._fixes()
        self.requests: queue.Queue[bool] = queue.Queue()
        threading.Thread(target=self._serve, name="tracker", daemon=True).start()

    def sees(self, now: float) -> Array:
        return now - self._seen_at < _SILENCE

    def request(self) -> None:
        if self.requests.empty():
            self.requests.put(True)

    def close(self) -> None:
        self.requests.put(False)

    def _serve(self) -> None:
        while self.requests.get():
            asked = self._clock.now()
            self.latest = self._fixes()
            for drone in np.flatnonzero(np.isfinite(self.latest).all(axis=1)).tolist():
                self._seen_at[drone] = asked
                self._forward(drone, self.latest[drone])
            self.requests.task_done()

    def _fixes(self) -> Array:
        """A tracker that fails has lost every drone, so that they are refused or landed."""
        count = len(self._seen_at)
        try:
            fixes = np.array(self._tracker(), float)
            if fixes.shape not in ((count, 3), (count, 7)):
                raise ValueError(f"it must return shape ({count}, 3) or ({count}, 7), not {fixes.shape}")
            if fixes.shape[1] == 7 and (np.abs(np.linalg.norm(fixes[:, 3:], axis=1) - 1) > 0.01).any():
                raise ValueError("the last four columns must be a quaternion (x, y, z, w) of length 1")
        except Exception as error:
            warnings.warn(f"the tracker failed: {type(error).__name__}: {error}", stacklevel=2)
            return np.full((count, 3), np.nan)
        return fixes
