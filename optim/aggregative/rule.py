"""How an agent of an aggregative problem decides, from its estimates of some averages over the team."""

from abc import ABC, abstractmethod

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.aggregative.functions import AggregativeData, Evaluator, slopes_by_total
from flockopt.optim.contract import State, Step


class Rule(ABC):
    """Keeps `state.x`, and `state.terms`: the agent's own terms of the averages that it needs.

    The terms begin with its contribution, of `width` numbers. The cost's slopes by the sum follow, if it has any.
    """

    remedy = "raise duration or rounds, or change the method's gains"
    """What to try when the agents have not reached the optimum."""

    def __init__(self, width: int) -> None:
        self.width = width

    @abstractmethod
    def start(self, x: Array, local: AggregativeData, agents: Evaluator) -> State:
        """The state of all rows, whose functions `agents` has."""

    @abstractmethod
    def update(self, state: State, step: Step, mean: Array, settling: float) -> None:
        """Decide from each agent's estimate of the `mean` of the terms, which takes `settling` seconds to settle."""


def first_terms(x: Array, local: AggregativeData, agents: Evaluator) -> Array:
    """Until it hears of the others, an agent takes them to be like itself."""
    own = agents.contribution(x[None])[0]
    return np.hstack([own, slopes_by_total(agents, x, local.group_size[:, None] * own)])
