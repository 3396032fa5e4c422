"""`converged` and the measures beside it, on seeded problems whose optima are known in closed form.

Each family draws a problem, a run of it, and the run's true error as a share of each coordinate's size. Runs of
several lengths end far from an optimum or at one, and `converged` must say which.
"""

import warnings

import numpy as np
import pytest

from flockopt import optim
from flockopt.errors import ProblemError

SIZE = 4
RING = optim.Graph.ring(SIZE)
NEAR, FAR = 3e-4, 1e-2  # around the tolerance of 1e-3; between them either verdict is right
pytestmark = pytest.mark.filterwarnings("ignore:.*has not converged")


def solve(rng, problem, methods, start=0.0, **options):
    """A run that is either far too short or long enough."""
    defaults = {"duration": rng.choice([0.1, 0.3, 6.0]), "dt": 0.1, "rounds": int(rng.choice([1, 20])), "samples": 2}
    return optim.solve(problem, RING, methods[rng.integers(len(methods))], start, **defaults | options)


def mixed_units(rng):
    units = 10.0 ** np.array([rng.uniform(0, 4), rng.uniform(-5, 0)])
    curvatures = rng.uniform(1, 2, (SIZE, 2)) * 10.0 ** rng.uniform(-3, 0, 2)
    centres = units * rng.uniform(1, 2, (SIZE, 2))
    costs = [optim.Quadratic(h, -h * c) for h, c in zip(curvatures, centres, strict=True)]
    methods = [optim.ADMM, optim.FiniteTime, optim.GradientTracking, optim.Projection, optim.Barrier]
    result = solve(rng, optim.ConsensusProblem(costs, 2), methods, start=rng.integers(2))
    optimum = np.average(centres, axis=0, weights=curvatures)
    return result, np.abs(result.x[-1] / optimum - 1).max()


def mixed_units_in_a_qp(rng):
    units = 10.0 ** rng.uniform(-3, 3, SIZE)
    optimum = units * rng.uniform(1, 2, SIZE)
    hessian = (RING.laplacian() / 4 + np.eye(SIZE)) / np.outer(units, units)
    result = solve(rng, optim.GraphQP(hessian, -hessian @ optimum), [optim.KKTFlow])
    return result, np.abs(result.x[-1, :, 0] / optimum - 1).max()


def tied_prices(rng):
    """Any split of what the cheapest cannot supply between the two next is an optimum."""
    order, demand = rng.permutation(SIZE), rng.uniform(130, 200)
    prices, capacities = np.array([10.0, 20, 20, 30])[order], np.array([100.0, 80, 150, 100])[order]
    limits = [[optim.Box(0, capacity)] for capacity in capacities]
    problem = optim.AllocationProblem([optim.Quadratic(0, p) for p in prices], [demand / SIZE] * SIZE, 1, limits)
    result = solve(rng, problem, [optim.ADMM, optim.Allocation])
    x = result.x[-1, np.argsort(order), 0]
    return result, max(abs(x[0] - 100), abs(x[3]), abs(x.sum() - demand) / SIZE) / 100


def tied_medians(rng):
    points = np.sort(rng.uniform(1, 2, SIZE)) + np.array([0, 0, 1, 1])
    costs = [
        optim.Function(lambda x, p=p: abs(x[0] - p), prox=lambda v, s, p=p: v - np.clip(v - p, -s, s)) for p in points
    ]
    result = solve(rng, optim.ConsensusProblem(costs, 1), [optim.ADMM], rng.uniform(-3, 7))
    x = result.x[-1]
    return result, max(np.abs(x - np.clip(x, *points[1:3])).max(), np.ptp(x) / 2) / 2


def tied_along_a_line(rng):
    normal, levels = rng.uniform(0.5, 1, 2), rng.uniform(1, 2, SIZE)
    costs = [optim.Quadratic.least_squares(normal, level) for level in levels]
    if rng.integers(2):  # for the solver that knows nothing of their form
        costs = [optim.Function(cost.value, cost.gradient) for cost in costs]
    result = solve(rng, optim.ConsensusProblem(costs, 2), [optim.NIDS, optim.EXTRA], rng.uniform(-1, 1, 2))
    x = result.x[-1]
    return result, max(np.abs(x @ normal / levels.mean() - 1).max(), np.ptp(x, axis=0).max() / 2)


def fast_drift(rng):
    """A lag of up to 15% may be forgiven, so here far means over 25%."""
    pace, radii = rng.uniform(3, 8), 10.0 ** rng.uniform(-2, 2, 2)
    curvatures = 10.0 ** rng.uniform(-3, 0, 2)

    def optimum(t):
        return radii * [np.sin(pace * t), np.cos(pace * t)]

    shifts = np.outer(np.arange(SIZE) - 1.5, radii / 3)
    costs = [optim.Quadratic(curvatures, lambda t, s=s: -curvatures * (optimum(t) + s)) for s in shifts]
    methods = [optim.FiniteTime, optim.GradientTracking, optim.Projection, optim.ADMM]
    result = solve(rng, optim.ConsensusProblem(costs, 2), methods, duration=3, dt=0.02, rounds=20)
    error = np.abs((result.x[-1] - optimum(3)) / radii).max()
    return result, error if error < NEAR else min(error, FAR) if error > 0.25 else FAR / 2


def no_feasible_point(rng):
    """Two agents' boxes overlap or miss each other. Only the agents' own data can tell, without a reference."""
    unit, gap = 10.0 ** rng.uniform(-4, 2), rng.choice([-0.2, 0.2])
    boxes = [[optim.Box(-unit, unit)], [], [optim.Box((1 + gap) * unit, 2 * unit)], []]
    problem = optim.ConsensusProblem([optim.Quadratic(1, 0)] * SIZE, 1, boxes)
    result = solve(rng, problem, [optim.ADMM, optim.Projection], duration=6, rounds=20, reference=False)
    return result, 1.0 if gap > 0 else np.abs(result.x[-1] / unit - 0.8).max()


FAMILIES = [mixed_units, mixed_units_in_a_qp, tied_prices, tied_medians, tied_along_a_line, fast_drift]


@pytest.mark.parametrize("family", [*FAMILIES, no_feasible_point])
def test_converged_is_right_in_both_directions(family, seeds=range(16)):
    runs = {seed: family(np.random.default_rng(seed)) for seed in seeds}
    near = {seed: result.message for seed, (result, error) in runs.items() if error <= NEAR}
    far = {seed: result.converged for seed, (result, error) in runs.items() if error >= FAR}
    assert len(near) >= 2 and len(far) >= 2
    assert {seed: message for seed, message in near.items() if message} == {}
    assert [seed for seed, converged in far.items() if converged] == []


def test_an_infeasible_problem_is_refused_by_the_reference():
    problem = optim.ConsensusProblem([optim.Quadratic(1)] * SIZE, 1, [[optim.Box(0, 1)], [], [optim.Box(2, 3)], []])
    with pytest.raises(ProblemError, match="infeasible"):
        optim.solve(problem, RING, optim.ADMM, duration=0.1)


class Still(optim.Algorithm):
    solves = ("ConsensusProblem", "AllocationProblem", "GraphQP")
    handles = ("inequalities", "equalities")

    def start(self, x, step):
        return optim.State(x=x)

    def send(self, state, step):
        return state.x


def test_the_measures_of_agents_that_stand_still():
    costs = [optim.Quadratic(1, lambda t: -t)] * SIZE  # the sum is 2 (x - t)^2, less a constant
    problem = optim.ConsensusProblem(costs, 1, [[optim.HalfSpace([-2], lambda t: 5 - 2 * t)], [], [], []])
    result = optim.solve(problem, RING, Still, [-0.1, 0.1, 0, 0], duration=3, samples=301)
    t = result.time
    assert result.cost_gap == pytest.approx(2 * t**2)
    assert result.regret == pytest.approx(2 * t**3 / 3, abs=2e-4)
    assert result.violation == pytest.approx(np.maximum(0.2, t - 2.4))

    shared = optim.AllocationProblem([optim.Quadratic(1)] * SIZE, [1, 1, 1, 5])
    result = optim.solve(shared, RING, Still, [0, 1, 2, 3], duration=0.1)
    assert (result.cost_gap[-1], result.violation[-1]) == pytest.approx((7 - 8, 2 / SIZE))

    qp = optim.GraphQP(np.eye(SIZE), np.zeros(SIZE), [[2, 0, 0, 0]], [4])
    result = optim.solve(qp, RING, Still, 1.0, duration=0.1)
    assert (result.cost_gap[-1], result.violation[-1]) == pytest.approx((0, 1))
    assert not result.converged
    assert np.isnan(optim.solve(qp, RING, Still, duration=0.1, reference=False).regret).all()


def test_the_reference_is_accurate_in_mixed_units():
    costs = [lambda x, i=i: (x[0] - 5000) ** 2 + 1e-9 * (x[1] - i) ** 2 for i in range(1, 5)]
    result = optim.solve(optim.ConsensusProblem(costs, 2), RING, Still, [5000, 0], duration=0.1, samples=2)
    assert result.optimum[-1, 0] == pytest.approx([5000, 2.5], abs=1e-4)
    assert result.optimum_error < 1e-4
    assert "coordinate 1" in result.message


@pytest.mark.parametrize(
    ("cost", "start", "true_error"),
    [
        (lambda x: 1e13 + (x[0] - 1) ** 2, 0.0, 1.0),  # rounding hides the gradient, so the solver stays at the start
        (lambda x, t: (x[0] ** 2 - 1) ** 2 + (t - 0.05) * x[0], 1.0, None),  # the deeper of two wells changes
    ],
)
def test_the_reference_says_when_it_is_not_accurate(cost, start, true_error):
    class Jump(Still):
        def finish(self, state, step):
            state.x = np.full_like(state.x, -start)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = optim.solve(optim.ConsensusProblem([cost] * SIZE, 1), RING, Jump, start, duration=0.1, samples=2)
    assert "the reference optimum may itself be" in str(caught[-1].message)
    assert not result.converged
    assert result.optimum_error >= (true_error or 1.9)
