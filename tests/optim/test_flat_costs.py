"""Costs that are nearly flat far from their minimum, on which a plain Newton step is far too long."""

import numpy as np
import pytest
from scipy import optimize

from flockopt import optim
from flockopt.optim.problems.model import CostModel, flat_costs

CENTRES = np.random.default_rng(0).normal(size=(5, 2))
NEWTON_FLOWS = [optim.Barrier(rate=5), optim.AdaptiveBarrier(rate=5), optim.FiniteTime()]


def robust(centre):
    return lambda x: np.sqrt(np.sum((x - centre) ** 2) + 0.04)


def minimiser(costs, dim, **options):
    return optimize.minimize(lambda x: sum(cost(x) for cost in costs), np.zeros(dim), tol=1e-12, **options).x


@pytest.mark.parametrize("algorithm", NEWTON_FLOWS, ids=type)
@pytest.mark.parametrize(("centres", "start"), [(CENTRES, 0.0), (CENTRES / 10, 30.0), (3 * CENTRES[:, :1], 0.0)])
def test_the_newton_flows_solve_robust_costs(algorithm, centres, start):
    costs, dim = [robust(centre) for centre in centres], centres.shape[1]
    problem = optim.ConsensusProblem(costs, dim)
    result = optim.solve(problem, optim.Graph.ring(5), algorithm, start, duration=4, dt=0.05, samples=2)
    assert np.abs(result.x[-1] - minimiser(costs, dim)).max() < 1e-4


def test_a_flat_cost_beside_a_curved_one_and_behind_a_constraint():
    costs = [*map(robust, CENTRES[:4]), lambda x: x @ x / 2]
    problem = optim.ConsensusProblem(costs, 2, [[optim.HalfSpace([-1, 0], -0.5)], [], [], [], []])
    algorithm = optim.Barrier(rate=4, slack_decay=4)
    result = optim.solve(problem, optim.Graph.ring(5), algorithm, duration=3, dt=0.05, samples=2)
    assert np.abs(result.x[-1] - minimiser(costs, 2, bounds=[(0.5, None), (None, None)])).max() < 2e-3


def test_one_round_a_step_is_enough():
    costs = [robust(3 * centre[:1]) for centre in CENTRES]
    problem = optim.ConsensusProblem(costs, 1)
    result = optim.solve(problem, optim.Graph.ring(5), optim.FiniteTime(), dt=0.02, rounds=1, samples=2)
    assert np.abs(result.x[-1] - minimiser(costs, 1)).max() < 1e-3


def test_only_costs_that_lose_their_curvature_are_flat():
    curved = [lambda x: x @ x + np.logaddexp(0, x[0]), lambda x: (x @ x) ** 2 + x @ x]
    flat = [robust(1.0), lambda x: x[0] + x[1] ** 2, lambda x: robust(0.0)(x) + 1e-3 * x @ x]
    local = optim.ConsensusProblem(curved + flat, 2).local()
    assert flat_costs(local, np.zeros((5, 2))).tolist() == [False, False, True, True, True]


def test_the_model_of_a_quadratic_is_itself_and_that_of_a_robust_cost_is_reweighted_least_squares():
    hessian, centre, x = np.array([[3.0, 1], [1, 0.5]]), np.array([1.0, -2]), np.full((2, 2), 2.0)
    local = optim.ConsensusProblem([lambda y: (y - centre) @ hessian @ (y - centre) / 2, robust(centre)], 2).local()
    model = CostModel(x)
    for _ in range(8):
        curvature, centres = model.fit(local, x)
    assert curvature[0] == pytest.approx(hessian, rel=1e-5)
    assert curvature[1] == pytest.approx(np.eye(2) / robust(centre)(x[1]), abs=0.015)
    assert centres == pytest.approx(np.tile(centre, (2, 1)), abs=0.2)
