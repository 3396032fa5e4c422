"""The `projection` controller."""

from dataclasses import replace
from typing import Any

from flockopt import optim
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import SignFlow

_STEEPEST_STEP = 0.8  # of the way to the minimum of the steepest cost; a longer step ripples at a kink


class ProjectionController(SignFlow):
    """Wen and Qin (17): a subgradient flow with an exact consensus penalty. Costs may have kinks.

    The flow closes on the optimum at `rate` per second. `coupling` and `sigma` are speeds, in m/s.
    """

    method = optim.Projection
    takes_any_cost = True

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        rate = 2.0 if self._bad_links() else min(self.rounds, 10.0)
        _, typical, most = self._weights()
        rate = min(rate, _STEEPEST_STEP * typical / (most * team.dt))
        force = team.num_drones * self._spread() / typical
        return {"rate": rate, "coupling": rate * force / 2, "sigma": rate * force}

    def _make_algorithm(self) -> optim.Algorithm:
        algorithm: Any = super()._make_algorithm()
        rate = algorithm.rate / (CURVATURE * self._weights()[1])
        return replace(algorithm, rate=rate, coupling=algorithm.coupling / rate, sigma=algorithm.sigma / rate)
