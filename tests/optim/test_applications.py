"""The problems that people bring, on default gains, against answers that are worked out here."""

import numpy as np
import pytest
from pypower.case14 import case14
from pypower.case118 import case118
from scipy import optimize

from flockopt import ProblemError, optim


def close(result, expected):
    assert result.converged
    assert np.abs(result.x[-1] - expected).max() < 1e-3 * np.abs(expected).max()
    assert np.abs(result.optimum[-1] - expected).max() < 5e-4 * np.abs(expected).max()


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("algorithm", [optim.Allocation, optim.ADMM])
@pytest.mark.parametrize(("case", "load"), [(case14, 1.0), (case14, 2.5), (case118, 1.0), (case118, 2.0)])
def test_economic_dispatch_with_generator_limits(case, load, algorithm):
    """The agents are the buses, and talk along the power lines. A bus without a generator is held at zero."""
    grid = case()
    buses, size = grid["gen"][:, 0].astype(int) - 1, len(grid["bus"])
    square, slope, low, high = np.zeros((4, size))
    square[buses], slope[buses] = grid["gencost"][:, 4:6].T
    high[buses], low[buses] = grid["gen"][:, 8:10].T
    demands = load * grid["bus"][:, 2]

    def supply(price):
        return np.clip((price - slope) / np.maximum(2 * square, 1e-9), low, high)

    expected = supply(optimize.brentq(lambda price: supply(price).sum() - demands.sum(), 0, 1e3, xtol=1e-12))
    assert (expected[buses] == (low if load == 1 else high)[buses]).any()
    costs = [optim.Quadratic(2 * a, b) for a, b in zip(square, slope, strict=True)]
    problem = optim.AllocationProblem(
        costs, demands, constraints=[[optim.Box(*b)] for b in zip(low, high, strict=True)]
    )
    close(optim.solve(problem, grid["branch"][:, :2].astype(int) - 1, algorithm, samples=2), expected[:, None])


@pytest.mark.parametrize("algorithm", [optim.Allocation, optim.ADMM])
def test_allocation_takes_plain_functions_as_costs_and_limits(algorithm):
    costs = [lambda x: np.exp(x[0]), lambda x: x[0] ** 2, lambda x: 3 * x[0]]
    limits = [[lambda x: x[0] - 0.5], [], [optim.Box(0, 10)]]
    problem = optim.AllocationProblem(costs, [1, 2, 3], constraints=limits)
    close(optim.solve(problem, optim.Graph.line(3), algorithm, duration=4, dt=0.1, samples=2), [[0.5], [1.5], [4]])


def lasso(seed, agents=5, dim=8):
    rng = np.random.default_rng(seed)
    rows, truth = rng.normal(size=(agents, 6, dim)), rng.normal(size=dim) * (np.arange(dim) < 3)
    targets, weight = rows @ truth + 0.1 * rng.normal(size=(agents, 6)), 0.8
    stacked, flat = rows.reshape(-1, dim), targets.ravel()

    def split(parts):  # x is its positive part minus its negative part
        miss = stacked @ (parts[:dim] - parts[dim:]) - flat
        slope = stacked.T @ miss
        return miss @ miss / 2 + agents * weight * parts.sum(), np.concatenate([slope, -slope]) + agents * weight

    parts = optimize.minimize(split, np.zeros(2 * dim), jac=True, bounds=[(0, None)] * 2 * dim, tol=1e-14).x
    assert (parts[:dim] == parts[dim:]).any()
    return rows, targets, weight, parts[:dim] - parts[dim:]


def norm_one(weight, prox=True):
    def shrink(v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * weight, 0)

    return optim.Function(lambda x: weight * np.abs(x).sum(), prox=shrink if prox else None)


@pytest.mark.parametrize("style", ["sum with a prox", "an agent with a prox", "sum", "one function"])
def test_lasso(style):
    rows, targets, weight, expected = lasso(len(style))
    fits = [optim.Quadratic.least_squares(a, b) for a, b in zip(rows, targets, strict=True)]
    if style == "an agent with a prox":
        costs = [*fits, norm_one(len(fits) * weight)]
    elif style == "one function":
        costs = [lambda x, f=fit: f.value(x, 0) + weight * np.abs(x).sum() for fit in fits]
    else:
        costs = [fit + norm_one(weight, "prox" in style) for fit in fits]
    problem = optim.ConsensusProblem(costs, len(expected))
    close(optim.solve(problem, optim.Graph.ring(len(costs)), optim.ADMM, duration=0.5), expected)


@pytest.mark.parametrize("style", ["hinge", "slack variables"])
def test_soft_margin_svm(style):
    rng, agents, each = np.random.default_rng(1), 4, 5
    labels = rng.choice([-1.0, 1.0], (agents, each, 1))
    rows = labels * np.concatenate([0.7 * labels + rng.normal(size=(agents, each, 2)), np.ones_like(labels)], axis=2)
    stacked = rows.reshape(-1, 3)

    def dual(a):
        return np.sum((a @ stacked) ** 2) / 2 - a.sum(), stacked @ (a @ stacked) - 1

    multipliers = optimize.minimize(dual, np.zeros(20), jac=True, bounds=[(0, 1)] * 20, tol=1e-15).x
    expected = multipliers @ stacked
    if style == "hinge":
        costs = [lambda w, own=own: w @ w / (2 * agents) + np.maximum(1 - own @ w, 0).sum() for own in rows]
        problem = optim.ConsensusProblem(costs, 3)
    else:
        slacks, expected = (
            np.eye(23)[3:].reshape(agents, each, 23),
            np.append(expected, (1 - stacked @ expected).clip(0)),
        )
        costs = [optim.Quadratic((np.arange(23) < 3) / agents, own.sum(axis=0)) for own in slacks]
        margins = slacks + np.pad(rows, ((0, 0), (0, 0), (0, 20)))
        limits = [
            [*(optim.HalfSpace(-row, -1) for row in margin), *(optim.HalfSpace(-row, 0) for row in slack)]
            for margin, slack in zip(margins, slacks, strict=True)
        ]
        problem = optim.ConsensusProblem(costs, 23, limits)
    close(optim.solve(problem, optim.Graph.ring(agents), optim.ADMM, duration=0.4), expected)


def test_a_prox_that_is_not_the_functions_own_is_refused():
    wrong = optim.Function(lambda x: x @ x + np.abs(x).sum(), prox=lambda v, step: v - np.clip(v, -step, step))
    with pytest.raises(ProblemError, match=r"prox of the cost of agent 0.*smooth \+ Function"):
        optim.solve(optim.ConsensusProblem([wrong] * 2, 2), [(0, 1)], optim.ADMM)


@pytest.mark.parametrize("name", ["ADMM", "GradientTracking", "FiniteTime", "Barrier"])
def test_batched_quadratics_take_the_same_steps_as_plain_functions(name):
    def hessian(i, t):
        return np.array([[2 + i + np.sin(t), 0.5], [0.5, 1.0]])

    batched = [optim.Quadratic(lambda t, i=i: hessian(i, t), lambda t, i=i: [i * t, 1]) for i in range(3)]
    plain = [optim.Function(f.value, f.gradient, f.hessian) for f in batched]
    region = None if name == "FiniteTime" else optim.Box(-0.5, 1)
    gains = {"ADMM": {"penalty": 1}, "GradientTracking": {"alpha": 0.05}, "FiniteTime": {"alpha": 50}}
    algorithm = getattr(optim, name)(**gains.get(name, {"beta": 50, "rho": 10}))
    first, second = (
        optim.solve(
            optim.ConsensusProblem(costs, 2, region=region), [(0, 1), (1, 2)], algorithm, duration=0.2, tolerance=9
        )
        for costs in (batched, plain)
    )
    assert first.x == pytest.approx(second.x, abs=1e-6)
    assert first.optimum == pytest.approx(second.optimum, abs=1e-6)


@pytest.mark.parametrize(
    ("parts", "message"),
    [(([[1, 2], [2, 1]],), "semidefinite"), (([[1, 0.5], [0, 1]],), "symmetric"), ((np.eye(2), [1, 2, 3]), "shapes")],
)
def test_a_wrong_quadratic_is_refused(parts, message):
    with pytest.raises(ProblemError, match=message):
        optim.Quadratic(*parts)


def test_the_sliding_form_takes_rows_that_couple_agents():
    graph = optim.Graph.line(4)
    rows, linear = [[1, -1, 0, 0], [0, 0, 1, 1]], np.array([1.0, -2, 0.5, 3])
    problem = optim.GraphQP(np.eye(4) + 5 * graph.laplacian(), linear, rows, [0.1, 0.4])
    assert (problem.multipliers() > 0).all()
    assert optim.solve(problem, graph, optim.KKTFlow(form="sliding"), duration=3).error[-1] < 1e-6
