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
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE * self._weights()[1]))

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        local, clock = self._objective(obs, target), self._clock[:, None]
        local.center = np.hstack([target - clock * target_velocity, target_velocity])
        if local.curvature.ndim > 1:
            local.curvature = np.kron(np.eye(2), local.curvature)
        # The constraints bind the motion's present position.
        if local.normals is not None:
            local.normals = np.concatenate([local.normals, clock[..., None] * local.normals], axis=2)
        if local.rails is not None and local.levels is not None:
            length = np.hypot(1.0, clock)
            local.rails = np.concatenate([local.rails, clock[..., None] * local.rails], axis=2) / length[..., None]
            local.levels = local.levels / length
        return local

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center

    def _places(self, obs: Observation, x: Array) -> Array:
        origin, velocity = np.hsplit(x, 2)
        return super()._places(obs, origin + self._clock[:, None] * velocity)
