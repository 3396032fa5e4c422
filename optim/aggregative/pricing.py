"""The rule for agents that choose from lists while their sum must stay within a capacity."""

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.aggregative.best_response import REVIEW, BestResponse, Review, options_of
from flockopt.optim.aggregative.functions import AggregativeData, Evaluator
from flockopt.optim.contract import State, Step
from flockopt.optim.problems.local import apply

_PENALTY = 0.1  # eta, as a share of the spread of an agent's costs
_RELAXATION = 4.0  # the sum of gamma over a settling time
_FIRST_ITERATIONS = 100
_HYSTERESIS = 0.05  # of eta
_CROWDING = 0.1  # of eta; the first charge for an option that is full
_MOST_DOUBLINGS = 40


class Pricing(BestResponse):
    """Prices solve the linear relaxation, and best responses to those prices round it.

    Best responses alone could never trade two options. So agent i also holds shares s_i of its options, whose costs are
    c_i and whose contributions are the columns of A_i. With the capacity b and n agents, Douglas-Rachford splitting is

        p = max(mean of v, 0),   s_i = argmin c_i . s + (2 p - v_i) . A_i s + eta |A_i s - b / n|^2 / 2,
        v_i <- v_i + gamma (p - v_i + eta (A_i s_i - b / n)).

    The consensus method tracks that mean, so gamma is small where it is slow. The step in s is linearized, which is
    exact in an assignment. The scale of eta is the mean spread of the agents' costs, which is tracked too.

    Ties leave shares that are not whole, and slow links leave prices that have not converged. So an option that the
    others fill is charged extra. That charge doubles each time that an agent does not fit, and on slow links also
    with time. It falls back when the costs change. Of those who crowd one option the lowest-numbered leaves,
    and so the terms also hold the contribution times a rank.
    """

    _turns = 6.0
    _wait = 0.8

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._ranked = slice(-1 - 2 * width, -1 - width)  # of the terms, which end with v and the spread
        self._prices = slice(-1 - width, -1)

    def start(self, x: Array, local: AggregativeData, agents: Evaluator) -> State:
        state = super().start(x, local, agents)
        options = options_of(agents)
        count, rows = options.shape[:2]
        size = local.group_size[:, None]
        state.costs = np.zeros((rows, count))
        state.parts = np.zeros((rows, count, self.width))
        state.capacity, state.price = np.zeros((2, rows, self.width))
        state.spread, state.stiffness = np.zeros((2, rows, 1))
        state.shares = np.full((rows, count), 1 / count)
        state.doublings = np.zeros(rows)
        parts = agents.contribution(options)
        costs = agents.cost(options, size * parts) + agents.shared_cost(size * parts)
        self._remember(state, np.arange(rows), agents, costs, parts)
        state.penalty = state.spread.copy()
        for _ in range(_FIRST_ITERATIONS):  # the first guess: the prices if all agents were like this one
            state.price = np.maximum(_shift_shares(state, state.price, size), 0.0)
        state.terms = np.hstack([state.terms, np.zeros_like(state.price), state.price, state.spread])
        return state

    def update(self, state: State, step: Step, mean: Array, settling: float) -> None:
        size = step.local.group_size[:, None]
        state.penalty = _PENALTY * np.maximum(mean[:, -1:], state.spread / size)
        state.price = np.maximum(mean[:, self._prices], 0.0)
        change = _shift_shares(state, 2 * state.price - state.terms[:, self._prices], size) - state.price
        super().update(state, step, mean, settling)
        terms = state.terms = state.terms.copy()
        terms[:, self._prices] += min(_RELAXATION * step.dt / settling, 1.0) * change
        terms[:, self._ranked] = _rank(step)[:, None] * terms[:, : self.width]
        terms[:, -1:] = state.spread

    def _remember(self, state: State, rows: Array, agents: Evaluator, costs: Array, parts: Array) -> None:
        """The shares move in every step, on the data of the last review."""
        if len(costs) != state.costs.shape[1]:
            raise ProblemError("under a capacity, an agent must always have as many options; give some infinite cost")
        if (parts != np.round(parts)).any():
            raise ProblemError("under a capacity, contributions must be whole numbers, such as places taken")
        state.costs[rows] = costs.T
        state.parts[rows] = parts.swapaxes(0, 1)
        state.capacity[rows] = agents.capacity(self.width)
        allowed = np.isfinite(costs)
        spread = costs.max(axis=0, where=allowed, initial=-np.inf) - costs.min(axis=0)
        state.spread[rows, 0] = np.maximum(spread, 1e-6)
        sizes = np.abs(parts)  # the product of these two norms bounds that of A' A
        state.stiffness[rows, 0] = np.maximum(sizes.sum(axis=0).max(axis=1) * sizes.sum(axis=2).max(axis=0), 1.0)

    def _scores(self, state: State, step: Step, review: Review, settling: float) -> Array:
        rows, agents, costs, parts, others, present, has_turn = review
        before = state.costs[rows].T
        self._remember(state, rows, agents, costs, parts)
        penalty = state.penalty[rows, 0]
        taken = others[:, : self.width]
        overfull = (np.round(taken) + parts > state.capacity[rows]) & (parts > 0)
        outranked = others[:, self._ranked] >= _rank(step)[rows, None] * taken
        held = (present, np.arange(len(rows)))
        overfull[held] &= outranked
        is_full = overfull.any(axis=2)
        change = np.abs(np.subtract(costs, before, where=costs != before, out=np.zeros_like(costs))).max(axis=0)
        doublings = state.doublings[rows] * np.exp(-change / penalty)
        doublings += min(2 * REVIEW / settling, settling / (2 * REVIEW)) + (is_full[held] & has_turn)
        state.doublings[rows] = np.minimum(doublings, _MOST_DOUBLINGS)
        charges = _CROWDING * 2 ** state.doublings[rows] * is_full - state.shares[rows].T
        charges[held] -= _HYSTERESIS
        return costs + (parts * state.price[rows]).sum(axis=2) + penalty * charges


def _rank(step: Step) -> Array:
    """From -1 to 1, by the agent's number."""
    return 2 * step.inbox.agent / max(step.inbox.size - 1, 1) - 1


def _shift_shares(state: State, price: Array, size: Array) -> Array:
    """Take a proximal step on the shares at this price. Returns it, raised by what they use beyond an equal part."""

    def raised() -> Array:
        return price + state.penalty * ((state.shares[:, None] @ state.parts)[:, 0] - state.capacity / size)

    gradient = state.costs + apply(state.parts, raised())
    state.shares = _onto_simplex(state.shares - gradient / (state.penalty * state.stiffness))
    return raised()


def _onto_simplex(points: Array) -> Array:
    """The nearest rows that are not negative and sum to one. A coordinate may be minus infinity."""
    points = np.maximum(points - points.max(axis=1, keepdims=True, initial=-1e300), -1.0)
    levels = (np.sort(points, axis=1)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, points.shape[1] + 1)
    return np.maximum(points - levels.max(axis=1, keepdims=True), 0.0)
