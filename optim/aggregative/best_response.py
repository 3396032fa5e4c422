"""The rule for an agent that chooses from a list."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.kernel import kernel, uniform
from flockopt.optim.aggregative.functions import AggregativeData, Evaluator, slopes_by_total
from flockopt.optim.aggregative.rule import Rule, first_terms
from flockopt.optim.contract import State, Step

REVIEW = 0.25  # s; between an agent's looks at its options
_SMALL_CHANGE = 0.3  # of an agent's largest contribution; it disturbs the estimates too little to wait for
_SURE = 0.9  # the largest chance that a review is the agent's turn


class Review(NamedTuple):
    """R agents' look at their C options."""

    rows: Array  # (R,)
    agents: Evaluator
    costs: Array  # (C, R) what the team's cost would be, but for a constant
    parts: Array  # (C, R, m) the contributions
    others: Array  # (R, ...) the sums of the other agents' terms
    present: Array  # (R,) the option that each has now
    has_turn: Array  # (R,)


class BestResponse(Rule):
    """Each agent takes the option that is best for the team, if the others keep theirs.

    Every such change lowers the team's cost, so the agents come to rest where none can improve it alone. That needs
    them to take turns. An agent reviews its options four times a second. It may change at a random share of those
    reviews, once the estimates have settled from its last change and from any in its group. Otherwise
    it keeps the option nearest to its last.
    """

    remedy = "best responses stop where no agent can gain alone, so try another start if they have come to rest"
    _turns = 4.0  # in a settling time
    _wait = 0.4  # of the settling time

    def start(self, x: Array, local: AggregativeData, agents: Evaluator) -> State:
        options = options_of(agents)
        x = options[_nearest(options, x), np.arange(len(x))]
        return State(
            x=x, terms=first_terms(x, local, agents), changed_at=local.time.copy(), size=local.group_size.copy()
        )

    def update(self, state: State, step: Step, mean: Array, settling: float) -> None:
        local = step.local
        regrouped = (local.group_size != state.size) | step.inbox.changed.any(axis=1)
        state.changed_at = np.where(regrouped, local.time, state.changed_at)
        state.size = local.group_size.copy()
        draws = np.empty(len(mean))
        _draw(np.round(local.time / step.dt), step.inbox.agent, max(round(REVIEW / step.dt), 1), draws)
        if not len(rows := np.flatnonzero(draws >= 0)):
            return
        size = local.group_size[rows]
        agents = local.read(rows, state.x[rows])
        options = options_of(agents)
        parts = agents.contribution(options)
        others = size[:, None] * mean[rows] - state.terms[rows]
        totals = others[:, : self.width] + parts
        costs = agents.cost(options, totals) + agents.shared_cost(totals)
        if agents.reads_total:
            costs += (parts * others[:, self.width : 2 * self.width]).sum(axis=2)
        if np.isnan(costs).any():
            raise ProblemError("the cost of an option is NaN; give infinity for one that is not allowed")
        settled = local.time[rows] - state.changed_at[rows] >= self._wait * settling
        has_turn = (size == 1) | (settled & (draws[rows] < min(self._turns * REVIEW / settling, _SURE)))
        review = Review(rows, agents, costs, parts, others, _nearest(options, state.x[rows]), has_turn)
        chosen = _choose(review, self._scores(state, step, review, settling))
        each = np.arange(len(rows))
        state.x = state.x.copy()
        state.x[rows] = options[chosen, each]
        before, after = parts[review.present, each], parts[chosen, each]
        has_changed = np.abs(after - before).max(axis=1) > _SMALL_CHANGE * np.abs(after).max(axis=1)
        state.changed_at[rows[has_changed]] = local.time[rows[has_changed]]
        own = np.hstack([parts[chosen, each], slopes_by_total(agents, state.x[rows], totals[chosen, each])])
        state.terms = state.terms.copy()
        state.terms[rows, : own.shape[1]] = own

    def _scores(self, state: State, step: Step, review: Review, settling: float) -> Array:
        """What an agent minimises over its options, (C, R)."""
        return review.costs


def _choose(review: Review, scores: Array) -> Array:
    """An agent keeps its option in a tie. It leaves one that is no longer allowed without waiting for its turn."""
    each = np.arange(len(review.rows))
    best = scores.argmin(axis=0)
    now = scores[review.present, each]
    is_better = (scores[best, each] < now) & ~np.isclose(scores[best, each], now, rtol=1e-12, atol=0.0)
    return np.where(is_better & (review.has_turn | np.isinf(now)), best, review.present)


def options_of(agents: Evaluator) -> Array:
    if (options := agents.options()) is None:
        raise ProblemError("an agent that has options must have some at all times")
    return options


def _nearest(options: Array, x: Array) -> Array:
    return np.square(options - x).sum(axis=2).argmin(axis=0)


@kernel
def _draw(steps: Array, agents: Array, period: int, draws: Array) -> None:
    """A number in (0, 1) for each agent that reviews its options in this step, and -1 for the others."""
    for row, agent in enumerate(agents):
        review, rest = divmod(int(steps[row]) + int(0.618 * period * agent), period)  # the golden ratio spreads them
        draws[row] = uniform(0, review, agent, 0) if rest == 0 else -1.0
