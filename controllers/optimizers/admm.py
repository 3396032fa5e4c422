"""The `admm` controller."""

from dataclasses import asdict
from typing import Any

from flockopt import optim
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph
from flockopt.optim.problems.placement import shared_variables
from flockopt.team import BYTES_PER_FLOAT, Team


class ADMMController(Optimizer):
    """Relaxed consensus ADMM, which tolerates loss, delay and changing links.

    In an allocation problem the drones agree on the price.
    """

    method = optim.ADMM
    problems = ("consensus", "coupled", "allocation")
    tasks = ("track", "allocate")

    @staticmethod
    def bytes_per_second(team: Team, copies: int) -> float:
        """What a drone sends with no limit on its bandwidth, in a message of so many `copies` of the variables."""
        shared = team.dim * team.num_drones if team.problem == "coupled" else shared_variables(team.objective)
        edges = len(tuning_graph(team).edges) * (1 if team.directed else 2)
        return (shared or team.dim) * copies * BYTES_PER_FLOAT * max(edges / team.num_drones, 1) * team.rounds / team.dt

    def _message_floats(self) -> int:
        return self._width * self.team.max_links

    def _channels(self) -> int:
        return self.team.max_links

    def _flight_gains(self) -> dict[str, Any]:
        curvature = CURVATURE * self._weights()[1]
        if not self.formulation.agrees:
            curvature = 1 / curvature  # of the dual
        return asdict(self.method().tuned(tuning_graph(self.team), curvature))

    def _make_algorithm(self) -> optim.Algorithm:
        algorithm = super()._make_algorithm()
        return algorithm if self.formulation.agrees else self._prepared(algorithm)
