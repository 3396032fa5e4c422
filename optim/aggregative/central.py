"""The centralized optimum of an aggregative problem."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.aggregative.functions import Evaluator, slopes, slopes_by_total
from flockopt.optim.problems.functions import Function
from flockopt.optim.problems.general import AgentData
from flockopt.optim.problems.kinds import ConsensusProblem
from flockopt.optim.problems.sets import Affine

_MOST_COMBINATIONS = 100_000


def agents_costs(agents: Evaluator, x: Array) -> Array:
    """Each agent's cost and an equal part of the shared one, (C, N), if they take the points `x`, (C, N, d)."""
    parts = agents.contribution(x)
    total = np.broadcast_to(parts.sum(axis=1, keepdims=True), parts.shape)
    return agents.cost(x, total) + agents.shared_cost(total) / x.shape[1]


def team_gradient(agents: Evaluator, x: Array) -> Array:
    """Of the team's cost by each agent's point, (N, d)."""
    own = agents.contribution(x[None])[0]
    total = np.tile(own.sum(axis=0), (len(x), 1))
    by_total = slopes(agents.shared_cost, total).mean(axis=0)
    if agents.reads_total:
        by_total += slopes_by_total(agents, x, total).sum(axis=0)

    def linearized(points: Array) -> Array:
        sums = np.broadcast_to(total, (len(points), *total.shape))
        return agents.cost(points, sums) + (agents.contribution(points) - own) @ by_total

    return slopes(linearized, x)


def stacked(agents: Evaluator, constraints: Sequence[Sequence[Any]], dim: int, t: float) -> ConsensusProblem:
    """The problem at the time `t` as that of one agent, over all agents' points laid end to end."""
    size = len(constraints)
    cost = Function(
        lambda x: agents_costs(agents, x.reshape(1, size, dim)).sum(),
        lambda x: team_gradient(agents, x.reshape(size, dim)).ravel(),
    )
    limits: list[Any] = []
    for own, picks in zip(constraints, np.split(np.eye(size * dim), size), strict=True):
        agent = AgentData.of(cost, list(own), dim)
        limits += [_of_part(inequality, picks, t) for inequality in agent.inequalities]
        limits += [Affine(each.at(t)[0] @ picks, each.at(t)[1]) for each in agent.equalities]
    return ConsensusProblem([cost], size * dim, [limits])


def _of_part(function: Function, picks: Array, t: float) -> Function:
    return Function(lambda x: function.value(picks @ x, t), lambda x: function.gradient(picks @ x, t) @ picks)


def best_options(agents: Evaluator, options: Array, is_linear: bool) -> Array:
    """The cheapest choice of one option for each agent, (N, d). `is_linear` says that no cost depends on the sum."""
    parts = agents.contribution(options)
    count, size, width = parts.shape
    capacity = agents.capacity(width)
    limit = np.full(width, np.inf) if capacity is None else capacity.mean(axis=0)
    each = np.arange(size)
    if is_linear:
        return options[_integer_program(agents.cost(options, parts), parts, limit), each]
    if size * math.log(count) > math.log(_MOST_COMBINATIONS):
        raise ProblemError(f"the optimum would need {count}^{size} combinations to be tried; pass reference=False")
    choices = np.array(list(itertools.product(range(count), repeat=size)))
    choices = choices[(parts[choices, each].sum(axis=1) <= limit).all(axis=1)]
    if not len(choices):
        raise ProblemError("no choice of options stays within the capacity")
    return options[choices[agents_costs(agents, options[choices, each]).sum(axis=1).argmin()], each]


def _integer_program(costs: Array, parts: Array, limit: Array) -> Array:
    count, size = costs.shape
    allowed = np.isfinite(costs).ravel()
    one_each = scipy.optimize.LinearConstraint(np.tile(np.eye(size), count), 1, 1)
    within = scipy.optimize.LinearConstraint(parts.reshape(count * size, -1).T, ub=limit)
    found = scipy.optimize.milp(
        np.where(allowed, costs.ravel(), 0.0),
        constraints=[one_each, within],
        integrality=1,
        bounds=scipy.optimize.Bounds(0, allowed),
        options={"mip_rel_gap": 0.0},
    )
    if found.x is None:
        raise ProblemError("no choice of options stays within the capacity")
    return found.x.reshape(count, size).argmax(axis=0)


def best_points(agents: Evaluator, constraints: Sequence[Sequence[Any]], guess: Array, t: float) -> Array:
    """A minimum of smooth costs from a `guess` at it, (N, d)."""
    return stacked(agents, constraints, guess.shape[1], t).optimum(t, guess.reshape(1, -1)).reshape(guess.shape)
