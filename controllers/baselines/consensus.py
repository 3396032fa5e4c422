"""The `consensus` baseline."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.baselines.direct import within_bounds
from flockopt.controllers.optimizers.networked import CURVATURE, Optimizer
from flockopt.optim.problems.quadratic import QuadraticLocal


class ConsensusController(Optimizer):
    """Baseline: linear consensus, with a pull towards each drone's own data.

    In `track` it averages the targets, in `navigate` it couples them by the task's cohesion, and
    in `allocate` it averages the shortfall and the inverse weights that share it out.
    """

    method = optim.LinearConsensus
    problems = ("consensus", "coupled", "allocation")

    def _message_floats(self) -> int:
        return self.team.dim + (self.team.problem == "allocation")

    def _flight_gains(self) -> dict[str, Any]:
        return {
            "coupling": CURVATURE
            * (self.team.cohesion if self.team.problem == "coupled" else self.rounds * self._weights()[1])
        }

    def _needs_messages(self) -> bool:
        return bool(self.gains["coupling"])

    def _check_graph(self, graph: optim.Graph) -> None:
        """Any graph will do: a baseline may be wrong."""

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        self._target = target
        if self.team.problem == "allocation":
            return self._quadratic(np.column_stack([self._flat(obs, "demand") - target, 1 / obs["weight"]]))
        return self._objective(obs, target if self.team.problem == "consensus" else target - self._flat(obs, "offset"))

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center

    def _places(self, obs: Observation, x: Array) -> Array:
        if self.team.problem == "allocation":
            return self._target + x[:, :-1] / (x[:, -1] * obs["weight"])[:, None]
        return within_bounds(self.team, obs, super()._places(obs, x))
