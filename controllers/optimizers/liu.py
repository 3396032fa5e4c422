"""The `gradient-tracking` and `directed-tracking` controllers."""

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.controllers.optimizers.first_order import GradientMethod
from flockopt.controllers.optimizers.networked import LARGEST_TUNED_GRAPH, tuning_graph
from flockopt.errors import PairingError
from flockopt.optim.algorithms.mixing import safe_step

_MOMENTUM = 0.4
_LARGEST_STEP = 0.33  # times the curvature


class GradientTrackingController(GradientMethod):
    """Liu's algorithm 1: gradient tracking with momentum."""

    method: ClassVar[Any] = optim.GradientTracking

    def _without_margin(self, tuned: Any, mixing: Array) -> dict[str, Any]:
        factor = safe_step(mixing, _MOMENTUM, _LARGEST_STEP) / safe_step(mixing, tuned.momentum)
        return {"alpha": factor * tuned.alpha, "momentum": _MOMENTUM}

    def _message_floats(self) -> int:
        return 2 * self._width + 1

    def computation(self, obstacles: bool) -> Hashable:
        """Where every drone hears equally many others, the two algorithms' weights are the same."""
        team = self.team
        graph = tuning_graph(self.team)
        alike = np.allclose(graph.metropolis_weights(), graph.row_stochastic_weights())
        fixed = team.edges is not None and not team.outages and team.num_drones <= LARGEST_TUNED_GRAPH
        return ("tracking", self.rounds, round(self._mean_step(), 9)) if alike and fixed else type(self)

    def _mean_step(self) -> float:
        """What multiplies the team's mean gradient in an iteration."""
        return self.algorithm.alpha


class DirectedTrackingController(GradientTrackingController):
    """Liu's algorithm 2: gradient tracking on any strongly connected graph."""

    method = optim.DirectedTracking

    def _message_floats(self) -> int:
        return 2 * self._width + self.team.num_drones

    def _flight_gains(self) -> dict[str, Any]:
        if self.team.num_drones > LARGEST_TUNED_GRAPH:
            raise PairingError(f"its messages grow with the team, so it flies at most {LARGEST_TUNED_GRAPH} drones")
        return super()._flight_gains()

    def _mean_step(self) -> float:
        return super()._mean_step() * self.team.num_drones
