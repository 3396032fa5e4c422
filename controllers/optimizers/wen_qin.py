"""The `projection` controller."""

import math
from dataclasses import replace
from typing import Any

from flockopt import optim
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import SignFlow

_STEEPEST_STEP = 0.8  # of the way to the minimum of the steepest cost; a longer step ripples at a kink
_FASTEST = 36.0  # 1/s
_RATE_PER_ROUND = 10.0  # 1/s, for each round in a step
_KINKED = 10.0  # 1/s; for a cost that may have kinks, as the exact penalty of a fence has


class ProjectionController(SignFlow):
    """Wen and Qin (17): a subgradient flow with an exact consensus penalty. Costs may have kinks.

    The flow closes on the optimum at `rate` per second. `coupling` and `sigma` are speeds, in m/s.
    """

    method = optim.Projection
    takes_any_cost = True

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        _, typical, most = self._weights()
        # The flow must not outrun the agreement, or the drones swing about each other.
        rate = min(_RATE_PER_ROUND * self.rounds, _FASTEST / (1 + math.sqrt(self._news_times()[1])))
        is_kinked = self._sample.fitted or team.fences
        rate = min(rate, _STEEPEST_STEP * typical / (most * team.dt), _KINKED if is_kinked else rate)
        force = team.num_drones * self._spread() / typical
        return {"rate": rate, "coupling": rate * force / 2, "sigma": rate * force}

    def _make_algorithm(self) -> optim.Algorithm:
        algorithm: Any = super()._make_algorithm()
        rate = algorithm.rate / (CURVATURE * self._weights()[1])
        return replace(algorithm, rate=rate, coupling=algorithm.coupling / rate, sigma=algorithm.sigma / rate)
