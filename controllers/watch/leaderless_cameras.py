"""`watch` with cameras and no leader. A consensus method tracks the sum of the terms that `poses` defines."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.aggregative.leaderless import HEADCOUNT_SHARE, Leaderless
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.tracker import Tracker, shared_bytes, track_slots
from flockopt.controllers.watch.framing import SEARCHING, Framing, framing_bytes
from flockopt.controllers.watch.poses import SURE
from flockopt.controllers.watch.pursuit import Pursuer

_TRACK_SHARE = 0.4  # of a limited bandwidth


class LeaderlessCameraController(Leaderless, Pursuer):
    """Each drone picks its own place and heading, from how well it estimates that the others see each target.

    Drones flood their tracks, and nothing of what they intend. The sum has a number for each label.
    """

    _share = 1 - HEADCOUNT_SHARE - _TRACK_SHARE
    _term_size = -np.log1p(-SURE)
    _chooses_yaw = True

    def _bytes_per_row(self) -> float:
        own = self._tracking_bytes(track_slots(self.team)) + shared_bytes(self.team) + framing_bytes(self.team)
        return super()._bytes_per_row() + own

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is not None:
            self._framing.restart(rows)

    def _open_tracker(self, obs: Observation) -> Tracker:
        tracker = super()._open_tracker(obs)
        tracker.share(self._channel("tracks", _TRACK_SHARE), obs)
        self._framing = Framing(self.team, tracker, self.team.num_drones)
        return tracker

    def _objective(self) -> Any:
        return self._framing

    def _first_choice(self, obs: Observation) -> Array:
        return np.tile(SEARCHING, (len(obs["time"]), 1))

    def _perceive(self, obs: Observation, rows: Array) -> Observation:
        known = KnownMap.of(self.team, self.known_obstacles(obs))
        if self._starting.any():  # all rows are read when some start, which the others must not notice
            self._framing.consult(known, rows)
        else:
            state = self._runner.state
            others = state.total[rows] - state.terms[rows]
            self._framing.review(obs, known, rows, self._headcount.positions(rows), others)
        return {}

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        self._tracker.fuse(obs, now)
        self._framing.steer(obs, self._choices(obs), self._goal, self._drift, self._yaw)
