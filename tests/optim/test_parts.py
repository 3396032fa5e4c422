import networkx as nx
import numpy as np
import pytest

from flockopt import ProblemError, optim
from flockopt.optim.network.links import Network
from flockopt.optim.problems.general import AgentData, GeneralLocal
from flockopt.optim.problems.local import Penalty
from flockopt.optim.problems.quadratic import QuadraticLocal

COSTS = [lambda x, c=c: np.sum((x - c) ** 2) for c in range(4)]
PLAIN = optim.ConsensusProblem(COSTS, 2)
RING = optim.Graph.ring(4)


def test_missing_derivatives_match_the_analytic_ones():
    f, x = optim.Function(lambda x, t: np.exp(x[0] * t) + x[0] * x[1] ** 2), np.array([0.3, -2.0])
    assert f.gradient(x, 2.0) == pytest.approx([2 * np.exp(0.6) + 4, -1.2], abs=1e-8)
    assert f.hessian(x, 2.0) == pytest.approx(np.array([[4 * np.exp(0.6), -4], [-4, 0.6]]), abs=1e-5)


@pytest.mark.parametrize(
    "region",
    [
        optim.Box([-1, 0, -np.inf], 1),
        optim.Ball([1, 0, 0], lambda t: 1 - t),
        optim.HalfSpace([1, 2, 3], 1),
        optim.Affine([[1, 2, 3], [0, 1, 0]], [1, 2]),
    ],
)
def test_projections_match_the_solver(region):
    for point in 3 * np.random.default_rng(0).normal(size=(5, 3)):
        problem = optim.ConsensusProblem([lambda x, point=point: np.sum((x - point) ** 2)], 3, region=region)
        assert region.project(point, 0.5) == pytest.approx(problem.optimum(0.5)[0], abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_closed_form_barrier_step_matches_the_general_one(seed):
    rng = np.random.default_rng(seed)
    center, linear, normals, limits = (
        rng.normal(size=(1, 3)),
        rng.normal(size=(1, 3)),
        rng.normal(size=(1, 4, 3)),
        rng.uniform(0, 1, (1, 4)),
    )
    planes = [optim.HalfSpace(n, b).inequalities(3)[0] for n, b in zip(normals[0], limits[0], strict=True)]
    general = GeneralLocal([AgentData(optim.Function(lambda x: np.sum((x - center) ** 2)), planes)], 3, 0.0)
    closed = QuadraticLocal(np.zeros(1), np.full(1, 2.0), center, normals=normals, limits=limits)
    arguments = (linear, center, Penalty(np.full(1, 50.0), np.full(1, 0.1), 0.0))
    for ours, theirs in zip(closed.minimize(*arguments), general.minimize(*arguments), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-3)


def test_graphs_from_networkx_keep_weights_and_direction():
    source = nx.les_miserables_graph()
    graph = optim.Graph.from_networkx(source)
    assert np.array_equal(graph.laplacian(), nx.laplacian_matrix(source).toarray())
    assert graph.metropolis_weights().sum(axis=0) == pytest.approx(1)
    assert graph.metropolis_weights().min() >= 0
    assert optim.Graph.from_networkx(nx.DiGraph([("a", "b")])).row_stochastic_weights().tolist() == [[1, 0], [0.5, 0.5]]
    assert optim.solve(PLAIN, nx.path_graph(4), optim.FiniteTime(), duration=2).x[-1] == pytest.approx(1.5)


def test_the_network_delays_loses_and_counts():
    def arrivals(key):
        network, log = Network(4, 2, np.array([key]), rounds=1, delay=3, loss=0.25), []
        network.connect(RING.slots()[0])
        for k in range(2000):
            network.exchange(np.column_stack([np.arange(4.0), np.full(4, k)])[:, None])
            inbox = network.inbox
            assert np.array_equal(
                inbox.values[inbox.fresh],
                np.column_stack([inbox.sender[inbox.fresh], np.full(inbox.fresh.sum(), k - 3)]),
            )
            log.append(inbox.fresh.copy())
        assert (network.messages, network.floats) == (16_000, 32_000)
        return np.array(log)

    first = arrivals(0)
    assert not first[:3].any()
    assert first.mean(axis=0) == pytest.approx(0.75, abs=0.04)
    assert np.array_equal(first, arrivals(0))
    assert not np.array_equal(first, arrivals(1))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: optim.solve(PLAIN, [(0, 1), (2, 3)], optim.ADMM()), "disconnected: agents 0 and 2"),
        (
            lambda: optim.solve(PLAIN, optim.Graph(4, [(0, 1), (1, 2), (2, 3)], True), optim.DirectedTracking()),
            "not strongly connected",
        ),
        (lambda: optim.solve(PLAIN, optim.Graph.ring(4, True), optim.Barrier()), "needs an undirected graph"),
        (lambda: optim.solve(PLAIN, optim.Graph.unbalanced(4), optim.GradientTracking()), "needs an undirected graph"),
        (
            lambda: optim.solve(optim.ConsensusProblem(COSTS, 2, region=optim.Ball(0, 1)), RING, optim.Barrier(), 5),
            "agent 0 starts outside the barrier's domain",
        ),
        (
            lambda: optim.solve(optim.ConsensusProblem(COSTS, 2, region=optim.Ball(0, 1)), RING, optim.FiniteTime()),
            "cannot handle inequalities",
        ),
        (lambda: optim.Affine([[1, 2], [2, 4]], [1, 2]), "rank-deficient"),
        (lambda: optim.GraphQP(np.eye(2), [0, 0], [[1, 1], [2, 2]], [0, 0]), "rank-deficient"),
        (lambda: optim.GraphQP([[1, 2], [2, 1]], [0, 0]), "positive definite"),
        (
            lambda: optim.solve(optim.GraphQP(np.eye(4) + 0.1, np.zeros(4)), RING, optim.KKTFlow()),
            "couples agents 0 and 2",
        ),
        (lambda: optim.solve(PLAIN, RING, optim.Allocation()), "solves an AllocationProblem"),
        (lambda: optim.solve(PLAIN, optim.Graph.ring(5), optim.ADMM()), "5 agents but the problem has 4"),
        (lambda: optim.solve(PLAIN, RING, optim.ADMM(), [1, 2, 3]), "start must be one point of 2"),
        (
            lambda: optim.solve(optim.ConsensusProblem([lambda x: x] * 4, 2), RING, optim.ADMM()),
            "cost of agent 0 must map",
        ),
        (lambda: optim.ConsensusProblem(COSTS[:2], 1, [[optim.Box(0, 1)], [optim.Box(2, 3)]]).optimum(), "infeasible"),
        (lambda: optim.Graph(3, [(0, 3)]), "agents 0 to 2"),
        (lambda: optim.Barrier(form="explicit"), "implicit, printed"),
        (lambda: optim.Barrier(beta=-1), "beta must be a positive number"),
    ],
)
def test_a_broken_assumption_is_named(attempt, message):
    with pytest.raises(ProblemError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("problem", "algorithm", "status"),
    [
        (PLAIN, optim.GradientTracking(alpha=5), "diverged"),
        (optim.ConsensusProblem([lambda x: x[0] ** 2] * 4, 2), optim.FiniteTime(form="printed"), "singular"),
    ],
)
def test_a_run_that_breaks_down_warns_and_keeps_its_finite_part(problem, algorithm, status):
    with pytest.warns(RuntimeWarning):
        result = optim.solve(problem, RING, algorithm)
    assert result.status == status
    assert np.isfinite(result.x).all()
