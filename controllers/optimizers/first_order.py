"""The `extra`, `nids` and `push-pull` controllers: the first-order baselines of distributed optimization."""

from dataclasses import asdict
from typing import Any, ClassVar

from flockopt import optim
from flockopt.arrays import Array
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph
from flockopt.controllers.optimizers.pacing import nearly_ideal_links
from flockopt.optim.algorithms.mixing import safe_step

_LARGEST_STEP = 0.5  # of push-pull, times the curvature


class GradientMethod(Optimizer):
    """An optimizer that mixes with its neighbours and takes a gradient step, sized for the steepest cost."""

    def _flight_gains(self) -> dict[str, Any]:
        """Iterations are scarce on bad links. Where all costs are alike, no margin need be kept for unequal ones."""
        graph = tuning_graph(self.team)
        least, _, most = self._weights()
        tuned = self.method().tuned(graph, CURVATURE * most)
        if least == most and not nearly_ideal_links(self.team):
            return asdict(tuned) | self._without_margin(tuned, tuned.weights(graph))
        return asdict(tuned)

    def _without_margin(self, tuned: Any, mixing: Array) -> dict[str, Any]:
        """The gains of `tuned` that can be raised when every cost has the same curvature."""
        return {}


class EXTRAController(GradientMethod):
    """Shi, Ling, Wu and Yin's EXTRA: gradient descent with a running correction that removes its bias."""

    method: ClassVar[Any] = optim.EXTRA

    def _message_floats(self) -> int:
        return self._width + 1

    def _flight_gains(self) -> dict[str, Any]:
        """It has no step for a directed graph, which it goes on to refuse."""
        return {} if self.team.directed else super()._flight_gains()


class NIDSController(EXTRAController):
    """Li, Shi and Yan's NIDS: EXTRA with a step that does not depend on the graph."""

    method = optim.NIDS


class PushPullController(GradientMethod):
    """Push-pull gradient tracking, on any strongly connected graph. It may switch."""

    method = optim.PushPull

    def _message_floats(self) -> int:
        return 2 * self._width

    def _without_margin(self, tuned: Any, mixing: Array) -> dict[str, Any]:
        return {"alpha": tuned.alpha * safe_step(mixing, 0.0, _LARGEST_STEP, mixes_last=True) / safe_step(mixing, 0.0)}
