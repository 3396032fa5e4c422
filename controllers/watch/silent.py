"""The baselines `local` and `cmommt`, which send nothing. They have the filter and the search of `watch`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.sharing.roster import Roster, SensedRoster
from flockopt.controllers.tracking.search import Search, grid_bytes
from flockopt.controllers.tracking.tracker import track_slots
from flockopt.controllers.watch.claims import Claims, SensedClaims
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.team import PLAN_RATE, TeamWatcher


class LocalWatchController(TeamWatcher):
    """Baseline: each drone divides the targets that it tracks among itself and the drones that it senses.

    It divides them as the leader of `watch` does, and flies its own part. It cannot know that a target is unwatched,
    so it searches only when each target that it tracks has another drone, and stands between targets only if they
    outnumber the whole team.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {"target_acceleration": 10}
    _roster_bytes = 0
    _hears = False

    def _make_roster(self, obs: Observation) -> Roster:
        return SensedRoster(self.team, obs)

    def _make_claims(self, obs: Observation) -> Claims:
        return SensedClaims(self.team, obs)


class CMOMMTController(Pursuer):
    """Baseline: weighted force vectors, after Parker's A-CMOMMT. Targets attract a drone, and other drones repel it.

    A target pulls harder towards the edge of the view, and on for a while after it has left. Its pull is scaled by
    `shared_weight` if a sensed drone is nearer to it. `repulsion` scales the push of a drone. With no pull, the
    drone searches.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {
        "shared_weight": (0.0, 1.0),
        "repulsion": (0.0, 2.0),
        "target_acceleration": 10,
    }

    def default_gains(self) -> dict[str, Any]:
        return super().default_gains() | {"shared_weight": 0.0, "repulsion": 0.3}

    def _bytes_per_row(self) -> float:
        """With the distances from every target to every sensed drone."""
        return super()._bytes_per_row() + 600 * track_slots(self.team) + grid_bytes(self.team)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._search = Search(self.team, self._sight, *self._estimates.age.shape)
        else:
            self._search.restart(rows)

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        estimates = self._estimates
        self._tracker.fuse(obs, now)
        others = np.where(obs["neighbor_mask"][..., None] > 0, obs["neighbor_position"], np.nan)
        if len(rows := np.flatnonzero((now - 1) % max(round(1 / (PLAN_RATE * self.team.dt)), 1) == 0)):
            self._search.update(obs, KnownMap.of(self.team, self.known_obstacles(obs)), estimates, rows, others[rows])
        reach = self._sight.range
        free = np.arange(3) < self.team.dim
        own = obs["position"][:, None]
        towards = (estimates.position - own) * free
        distance = np.linalg.norm(towards, axis=2)
        theirs = np.linalg.norm((estimates.position[:, :, None] - others[:, None]) * free, axis=3)
        shared = (theirs < np.minimum(distance, reach)[..., None]).any(axis=2)
        weight = self._search.weight * np.where(shared, self.gains["shared_weight"], 1.0)
        strength = np.interp(distance / reach, [0.0, 0.9, 1.1, 3.0], [0.0, 1.0, 1.0, 0.0])
        pull = (weight * strength / np.maximum(distance, 1e-9))[..., None] * towards
        away = np.nan_to_num(own - others) * free
        gap = np.linalg.norm(away, axis=2, keepdims=True)
        push = self.gains["repulsion"] * np.clip(1 - gap / reach, 0.0, 1.0) * away / np.maximum(gap, 1e-9)
        weight = weight * (distance < 3 * reach)
        total = weight.sum(axis=1, keepdims=True)
        force = (pull.sum(axis=1) + push.sum(axis=1)) / np.maximum(total, 1.0)
        self._goal[:] = np.where(total > 0, obs["position"] + reach * force, self._search.place)
        self._drift[:] = (weight[..., None] * estimates.velocity).sum(axis=1) / np.maximum(total, 1.0)
