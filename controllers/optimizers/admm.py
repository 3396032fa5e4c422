"""The `admm` controller."""

from dataclasses import asdict
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import (
    CURVATURE,
    Optimizer,
    tuning_graph,
)
from flockopt.optim.problems.quadratic import QuadraticLocal


class ADMMController(Optimizer):
    """Relaxed consensus ADMM, which tolerates loss, delay and changing links.

    The drones agree on a straight-line motion (its position at time 0 and its velocity) rather
    than on a point, so a late message is not out of date.
    """

    method = optim.ADMM

    def _message_floats(self) -> int:
        return 2 * self.team.dim * self.team.max_links

    def _flight_gains(self) -> dict[str, Any]:
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE))

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        return self._quadratic(np.hstack([target - self._clock[:, None] * target_velocity, target_velocity]))

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center

    def _places(self, obs: Observation, x: Array) -> Array:
        origin, velocity = np.hsplit(x, 2)
        return super()._places(obs, origin + self._clock[:, None] * velocity)
