"""What is drawn over the bodies: trails, links and contacts.

Internal: `bench` may use the names in `__all__`.
"""

from collections import deque

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.batch.worlds import State
from flockopt.envs.physics.contacts import Contact

__all__ = ["PALETTE", "drone_color", "present_targets"]


PALETTE = ("#1f6fd0", "#f08214", "#1ea05a", "#915ac8", "#14aabe", "#c8a00a", "#e15fa0", "#82553c")
_TRAIL_STEP = 0.125  # s
_SHORT_TRAIL, _ALL_TRAILS = 96, 20_000  # points behind one followed drone, and on a map over all drones
_COLORS = np.array([list(bytes.fromhex(color[1:])) for color in PALETTE]) / 255


def drone_color(drone: int) -> str:
    return PALETTE[drone % len(PALETTE)]


def present_targets(state: State) -> Array:
    """(K,) bool."""
    present = vars(state).get("target_present")
    return np.ones(len(state.target_position), bool) if present is None else np.asarray(present, bool)


class Marks:
    def __init__(self, drones: int, whole_map: bool) -> None:
        self.colors = _COLORS[np.arange(drones) % len(_COLORS) if whole_map else np.zeros(drones, int)]
        """(N, 3); on a map, drones are told apart by them."""
        self.contacts: list[tuple[Contact, Array]] = []
        """Each contact so far, and where its drone then was."""
        self._trail: deque[Array] = deque(maxlen=max(_ALL_TRAILS // drones, 8) if whole_map else _SHORT_TRAIL)
        self.trail_time = -np.inf
        """When the trails last grew."""

    def update(self, state: State, contacts: tuple[Contact, ...]) -> None:
        if state.time >= self.trail_time + _TRAIL_STEP - 1e-9:
            self._trail.append(state.position)
            self.trail_time = state.time
        new = [contact for contact in contacts[len(self.contacts) :] if contact.time <= state.time + 1e-9]
        self.contacts += [(contact, state.position[contact.drone]) for contact in new]

    def trails(self, state: State) -> Array:
        """(N, T, 3), up to where the drones are now."""
        return np.stack([*self._trail, state.position], axis=1)


def links(state: State) -> Array:
    """Both ends of each link, (L, 2, 3)."""
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(state.links.tolist()) for j in row if j >= 0}
    return state.position[np.array(sorted(pairs), int).reshape(-1, 2)]
