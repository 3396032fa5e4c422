"""Aggregative problems, against answers that are found without flockopt."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, minimize

from flockopt import ProblemError, optim
from flockopt.scripts.examples.extra import Extra

RING = optim.Graph.ring(4)
HOMES = np.array([[0.0, 0.0], [2.0, 0.5], [1.0, 3.0], [-1.0, 1.0]])
WEIGHTS = [0.2, 1.0, 0.5, 0.1]


def cost_of(i):
    return lambda x, total: np.sum((x - HOMES[i]) ** 2) + WEIGHTS[i] * np.sum((x - total[:2] / 4) ** 2)


def contribution(x):
    return np.array([x[0], x[1], np.hypot(x[0], 1.0)])


def shared_cost(total):
    return np.exp(0.2 * total[2])


def scipys(**limits):
    def team_cost(flat):
        x = flat.reshape(4, 2)
        total = sum(map(contribution, x))
        return shared_cost(total) + sum(cost_of(i)(x[i], total) for i in range(4))

    return minimize(team_cost, np.zeros(8), method="SLSQP", options={"ftol": 1e-14}, **limits).x.reshape(4, 2)


def smooth(constraints=None):
    costs = [cost_of(i) for i in range(4)]
    return optim.AggregativeProblem(costs, 2, constraints, contributions=contribution, shared_cost=shared_cost)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    "method", [optim.ADMM, optim.Barrier, optim.FiniteTime, optim.Projection, optim.GradientTracking, Extra]
)
def test_any_consensus_method_finds_scipys_optimum(method):
    result = optim.solve(smooth(), RING, method, duration=2, dt=0.02, rounds=20, samples=2)
    assert result.converged
    assert result.x[-1] == pytest.approx(scipys(), abs=1e-4)
    assert result.optimum[-1] == pytest.approx(scipys(), abs=1e-5)
    assert result.variables["total"][-1] == pytest.approx(np.tile(smooth().total(scipys()), (4, 1)), abs=1e-3)


def test_private_constraints_hold_on_links_that_lose_and_delay():
    constraints = [[], [optim.Box(-1, 0.8)], [optim.Ball([0, 0], 2.0)], []]
    bounds = [(None, None)] * 2 + [(-1, 0.8)] * 2 + [(None, None)] * 4
    ball = {"type": "ineq", "fun": lambda flat: 4 - np.sum(flat[4:6] ** 2)}
    result = optim.solve(smooth(constraints), RING, optim.ADMM, duration=8, dt=0.04, loss=0.3, delay=0.02, samples=2)
    assert result.converged
    assert result.x[-1] == pytest.approx(scipys(bounds=bounds, constraints=ball), abs=1e-3)


def test_a_moving_optimum_is_followed():
    costs = [lambda x, t, i=i: (x[0] - i) ** 2 for i in range(4)]
    problem = optim.AggregativeProblem(costs, shared_cost=lambda total, t: (total[0] - 6 - np.sin(t)) ** 2)
    result = optim.solve(problem, RING, optim.ADMM, duration=2, samples=2)
    assert result.converged
    assert result.x[-1, :, 0] == pytest.approx(np.arange(4) + np.sin(2) / 5, abs=5e-3)


def assignment(cost):
    agents, goals = cost.shape
    return optim.AggregativeProblem(
        [lambda x, own=own: own[int(x[0])] for own in cost],
        contributions=lambda x: x == np.arange(goals),
        options=[range(goals)] * agents,
        capacity=1,
    )


@pytest.mark.parametrize("method", [optim.ADMM, optim.FiniteTime, optim.GradientTracking])
def test_prices_find_the_cheapest_assignment_which_no_greedy_choice_does(method):
    cost = np.array([[1, 2, 9, 9, 8], [2, 9, 9, 9, 9], [9, 3, 4, 9, 9], [9, 9, 1, 3, np.inf]])
    result = optim.solve(assignment(cost), RING, method, duration=4, dt=0.02, samples=2)
    assert result.converged
    assert result.x[-1, :, 0].tolist() == linear_sum_assignment(cost)[1].tolist() == result.optimum[-1, :, 0].tolist()


def test_a_tie_among_all_assignments_is_broken():
    result = optim.solve(assignment(np.ones((4, 4))), RING, optim.ADMM, duration=5, dt=0.05, samples=2)
    assert result.converged
    assert sorted(result.x[-1, :, 0]) == [0, 1, 2, 3]


def test_best_responses_end_where_no_agent_gains_alone():
    worth = np.array([4.0, 2.0, 1.0])
    problem = optim.AggregativeProblem(
        [lambda x, i=i: 0.01 * (x[0] - i) ** 2 for i in range(4)],
        contributions=lambda x: x == np.arange(3),
        shared_cost=lambda total: worth @ np.exp(-total),
        options=[range(3)] * 4,
    )

    def team_cost(x):
        return worth @ np.exp(-np.bincount(x, minlength=3)) + 0.01 * np.sum((np.array(x) - np.arange(4)) ** 2)

    x = optim.solve(problem, RING, optim.ADMM, duration=4, dt=0.05, reference=False).x[-1, :, 0].astype(int).tolist()
    assert team_cost(x) == min(team_cost([*x[:i], k, *x[i + 1 :]]) for i in range(4) for k in range(3))
    assert problem.optimum()[:, 0].tolist() == list(min(itertools.product(range(3), repeat=4), key=team_cost))


@pytest.mark.parametrize(
    ("keys", "method", "complaint"),
    [
        ({"capacity": 1}, optim.ADMM, "needs options"),
        ({"options": [[0.5]] * 4, "capacity": 2}, optim.ADMM, "whole numbers"),
        ({"options": [[[0, 1]]] * 4}, optim.ADMM, "an option has 2 numbers"),
        ({"options": [[0]] * 3}, optim.ADMM, "3 entries for 4 agents"),
        ({"options": [[1]] * 4, "capacity": 3}, optim.ADMM, "no choice of options"),
        ({"shared_cost": lambda total: np.ones(2)}, optim.ADMM, "one number"),
        ({}, optim.Allocation, "solves an AllocationProblem"),
    ],
)
def test_bad_problems_are_refused_with_the_cause(keys, method, complaint):
    with pytest.raises(ProblemError, match=complaint):
        optim.solve(optim.AggregativeProblem([lambda x: x @ x] * 4, **keys), RING, method, duration=0.02)
