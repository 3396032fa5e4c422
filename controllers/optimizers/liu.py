"""The `gradient-tracking` and `directed-tracking` controllers."""

from collections.abc import Hashable
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import (
    CURVATURE,
    LARGEST_TUNED_GRAPH,
    Optimizer,
    tuning_graph,
)
from flockopt.controllers.optimizers.pacing import trailing_time
from flockopt.errors import PairingError
from flockopt.optim.problems.quadratic import QuadraticLocal


class GradientTrackingController(Optimizer):
    """Liu's algorithm 1: gradient tracking with momentum.

    The iterates trail a moving optimum by a time that follows from the gains, so each drone aims
    that far ahead.
    """

    method: ClassVar[Any] = optim.GradientTracking

    def _message_floats(self) -> int:
        return 2 * self.team.dim + 1

    def _flight_gains(self) -> dict[str, Any]:
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE * self._weights()[2]))

    def computation(self, obstacles: bool) -> Hashable:
        """Where every drone hears equally many others, the two algorithms' weights are the same."""
        team, graph = self.team, tuning_graph(self.team)
        alike = np.allclose(graph.metropolis_weights(), graph.row_stochastic_weights())
        fixed = team.edges is not None and not team.outages and team.num_drones <= LARGEST_TUNED_GRAPH
        return ("tracking", self.rounds, round(self._mean_step(), 9)) if alike and fixed else type(self)

    def _mean_step(self) -> float:
        """The share of the way to the optimum that the team's mean covers in an iteration."""
        return self.algorithm.alpha * CURVATURE * self._weights()[1]

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        iterations = (1 - self.algorithm.momentum) / self._mean_step()
        return self._objective(obs, target + target_velocity * trailing_time(self.team, self.rounds, iterations))

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center  # with no gradient to track yet, the first estimates of the weights do no harm


class DirectedTrackingController(GradientTrackingController):
    """Liu's algorithm 2: gradient tracking on any strongly connected graph."""

    method = optim.DirectedTracking

    def _message_floats(self) -> int:
        return 2 * self.team.dim + self.team.num_drones

    def _flight_gains(self) -> dict[str, Any]:
        if self.team.num_drones > LARGEST_TUNED_GRAPH:
            raise PairingError(f"its messages grow with the team, so it flies at most {LARGEST_TUNED_GRAPH} drones")
        return super()._flight_gains()

    def _mean_step(self) -> float:
        return super()._mean_step() * self.team.num_drones
