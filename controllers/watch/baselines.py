"""`direct` and `central` in `watch`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.roster import CentralRoster, Roster
from flockopt.controllers.watch.orders import nearest_in_sight
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.team import TeamWatcher
from flockopt.controllers.watch.tracks import Estimates, use_own_tracks
from flockopt.controllers.watch.viewpoints import Sight
from flockopt.errors import PairingError
from flockopt.kernel import ZERO, kernel, load, store


class ChaseController(Pursuer):
    """Baseline: each drone chases the nearest target that it sees, and sends nothing."""

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        use_own_tracks(self._model, self._own_tracks, now, self._estimates)
        _chase(self._sight, self._estimates, obs["position"], self._goal, self._drift)


@kernel
def _chase(sight: Sight, estimates: Estimates, position: Array, goal: Array, drift: Array) -> None:
    """A drone that sees none flies on to where it last saw one."""
    for row in range(len(goal)):
        k = nearest_in_sight(sight, estimates, row, position[row])
        store(drift[row], ZERO)
        if k >= 0:
            store(goal[row], load(estimates.position[row, k]))
            store(drift[row], load(estimates.velocity[row, k]))


class AllSeeingController(TeamWatcher):
    """The reference: divides the targets as `watch` does, but reads where they all are from the simulator."""

    distributed = thread_safe = False
    reads_ground_truth = True
    _roster_bytes = CentralRoster.BYTES
    _truth: Callable[[], Any] | None = None

    def adopt_ground_truth(self, state: Callable[[], Any]) -> None:
        self._truth = state

    def _make_roster(self, obs: Observation) -> Roster:
        return CentralRoster(self.team, obs)

    def _estimate(self, obs: Observation, now: Array) -> None:
        if self._truth is None:
            raise PairingError("central sees every target, so make it for an environment and not for a Team")
        state = self._truth()
        size = self.team.num_drones
        estimates = self._estimates
        targets = estimates.age.shape[1]
        estimates.position[:] = np.repeat(state.target_position.reshape(-1, targets, 3), size, axis=0)
        estimates.velocity[:] = np.repeat(state.target_velocity.reshape(-1, targets, 3), size, axis=0)
        estimates.age[:] = np.repeat(np.where(state.target_present.reshape(-1, targets), 0.0, np.inf), size, axis=0)
        estimates.variance[:] = estimates.age
