"""The `extra`, `nids` and `push-pull` controllers: the first-order baselines of distributed optimization."""

from dataclasses import asdict
from typing import Any, ClassVar

from flockopt import optim
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import Optimizer, tuning_graph


class GradientMethod(Optimizer):
    """An optimizer that mixes with its neighbours and takes a gradient step, sized for the steepest cost."""

    def _flight_gains(self) -> dict[str, Any]:
        return asdict(self.method().tuned(tuning_graph(self.team), CURVATURE * self._weights()[2]))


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
