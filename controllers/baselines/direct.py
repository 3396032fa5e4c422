"""The `direct` baseline."""

from typing import ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.following import Follower
from flockopt.team import Team


def within_bounds(team: Team, obs: Observation, places: Array) -> Array:
    if team.problem != "coupled":
        return places
    return np.minimum(np.maximum(places, obs["bounds_low"][:, : team.dim]), obs["bounds_high"][:, : team.dim])


class DirectController(Follower):
    """Baseline: each drone flies straight at its own target, and sends nothing."""

    problems: ClassVar[tuple[str | None, ...]] = ("consensus", "coupled", "allocation", "aggregative", None)

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        places = target + self._flat(obs, "offset") if self.team.problem == "consensus" else target
        return within_bounds(self.team, obs, places)
