"""What a picture shows of the past: trails and contacts."""

from collections import deque

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.state import State

_TRAIL_STEP = 0.125  # s
_SHORT_TRAIL = 8.0  # s
_MOST_POINTS = 20_000  # of all the trails


class History:
    def __init__(self, drones: int, whole_trails: bool) -> None:
        self.contacts: list[tuple[Contact, Array]] = []
        """Each contact so far, and where its drone then was."""
        self._span = np.inf if whole_trails else _SHORT_TRAIL
        self._trail: deque[tuple[float, Array]] = deque(maxlen=max(_MOST_POINTS // drones, 8))

    def update(self, state: State, contacts: tuple[Contact, ...]) -> None:
        if not self._trail or state.time >= self._trail[-1][0] + _TRAIL_STEP - 1e-9:
            self._trail.append((state.time, state.position))
        while state.time - self._trail[0][0] > self._span:
            self._trail.popleft()
        new = [contact for contact in contacts[len(self.contacts) :] if contact.time <= state.time + 1e-9]
        self.contacts += [(contact, state.position[contact.drone]) for contact in new]

    def trails(self, state: State) -> Array:
        """(N, T, 3), up to where the drones are now."""
        return np.stack([*(position for _, position in self._trail), state.position], axis=1)
