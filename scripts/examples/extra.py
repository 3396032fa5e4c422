"""EXTRA (Shi, Ling, Wu and Yin, 2015) as an `optim.Algorithm`.

Fly it with `flockopt run --controller extra.py:Extra`.
"""

from dataclasses import dataclass

import numpy as np

import flockopt
from flockopt import optim


@dataclass(frozen=True)
class Extra(optim.Algorithm):
    """Distributed gradient descent, with a running correction that removes its bias."""

    alpha: float = 0.1
    synchronous = True  # on bad links, wait until every neighbour's message has arrived

    def start(self, x: np.ndarray, step: optim.Step) -> optim.State:
        return optim.State(x=x, correction=np.zeros_like(x))

    def send(self, state: optim.State, step: optim.Step) -> np.ndarray:
        return state.x

    def receive(self, state: optim.State, step: optim.Step) -> None:
        pull = step.inbox.disagreement(state.x) / (2 * step.inbox.max_links)
        state.x = state.x - pull - state.correction - self.alpha * step.local.gradient(state.x)
        state.correction = state.correction + pull / 2


if __name__ == "__main__":
    problem = optim.ConsensusProblem([optim.Quadratic(1 + i, [i, -1]) for i in range(5)], dim=2)
    assert optim.solve(problem, optim.Graph.ring(5), Extra(), delay=0.002, loss=0.1).converged
    flockopt.check_controller(Extra)
    flockopt.assert_collision_free_tracking(Extra, "open", physics="fast", max_slot_error=0.01)
    print("Extra solves over bad links, is local, and tracks without a contact")
