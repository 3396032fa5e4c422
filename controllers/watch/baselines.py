"""`direct` and `central` in `watch`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.roster import CentralRoster, Roster, ideal_channel
from flockopt.controllers.tracking.sight import Sight
from flockopt.controllers.tracking.tracker import Tracker
from flockopt.controllers.tracking.tracks import Estimates
from flockopt.controllers.watch.claims import CentralClaims, Claims
from flockopt.controllers.watch.orders import nearest_in_sight
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.team import TeamWatcher
from flockopt.errors import PairingError
from flockopt.kernel import ZERO, kernel, load, store


class ChaseController(Pursuer):
    """Baseline: each drone chases the nearest target that it sees, and sends nothing."""

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        self._tracker.fuse(obs, now)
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


class _Truth(Tracker):
    is_told = True

    def observe(self, obs: Observation, now: Array) -> None:
        pass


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

    def _make_claims(self, obs: Observation) -> Claims:
        return CentralClaims(ideal_channel(self.team, obs), obs, self._period)

    def _state(self) -> Any:
        if self._truth is None:
            raise PairingError("central sees every target, so make it for an environment and not for a Team")
        return self._truth()

    def _open_tracker(self, obs: Observation) -> Tracker:
        return _Truth(self.team, obs, slots=self._state().target_position.shape[-2])

    def _estimate(self, obs: Observation, now: Array) -> None:
        state = self._state()
        size = self.team.num_drones
        estimates = self._estimates
        targets = estimates.age.shape[1]
        estimates.position[:] = np.repeat(state.target_position.reshape(-1, targets, 3), size, axis=0)
        estimates.velocity[:] = np.repeat(state.target_velocity.reshape(-1, targets, 3), size, axis=0)
        estimates.age[:] = np.repeat(np.where(state.target_present.reshape(-1, targets), 0.0, np.inf), size, axis=0)
        estimates.variance[:] = estimates.age
