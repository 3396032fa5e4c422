"""The `projection` controller."""

from typing import Any

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import SignFlow
from flockopt.optim.problems.quadratic import QuadraticLocal


class ProjectionController(SignFlow):
    """Wen and Qin (17): a subgradient flow with an exact consensus penalty.

    The flow trails a moving optimum by 1 / `rate` seconds, so each drone aims that far ahead.
    """

    method = optim.Projection

    def _flight_gains(self) -> dict[str, Any]:
        rate = 2.0 if self._bad_links() else 10.0
        return {"rate": rate, "coupling": rate * self.team.num_drones * self.team.target_spread / 2}

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        self._require_positive("rate")
        rate = float(self.gains["rate"])
        return self._quadratic(target + target_velocity / rate, rate)
