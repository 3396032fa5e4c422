"""The `projection` controller."""

from dataclasses import replace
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
        rate, size = 2.0 if self._bad_links() else min(self.rounds, 10.0), self.team.num_drones
        force = size * self._spread() / self._weights()[1]
        return {"rate": rate, "coupling": rate * force / 2, "sigma": rate * force}

    def _make_algorithm(self) -> optim.Algorithm:
        """The costs are scaled by `rate`, so the penalties are in the units of the flow."""
        return replace(super()._make_algorithm(), rate=1.0)  # type: ignore[type-var]

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        rate = float(self.gains["rate"])
        return self._objective(obs, target + target_velocity / rate, rate / self._weights()[1])
