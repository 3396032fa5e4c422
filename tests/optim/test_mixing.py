"""The methods that average with a matrix, against their papers' recursions written with whole matrices."""

import numpy as np
import pytest

from flockopt import optim
from flockopt.errors import ProblemError

SIZE = 6
RING = optim.Graph.ring(SIZE)
CURVATURES = 1.0 + np.arange(SIZE) % 3
CENTRES = np.cos(2.0 * np.arange(SIZE)) + 1
PROBLEM = optim.ConsensusProblem([optim.Quadratic(h, -h * c) for h, c in zip(CURVATURES, CENTRES, strict=True)], 1)
OPTIMUM = np.average(CENTRES, weights=CURVATURES)
EYE = np.eye(SIZE)
SYMMETRIC = 0.6 * EYE + 0.2 * (np.roll(EYE, 1, axis=0) + np.roll(EYE, -1, axis=0))
ONE_WAY = 0.7 * EYE + 0.3 * np.roll(EYE, 1, axis=0)
ALPHA = 0.05


def gradient(x):
    return CURVATURES * (x - CENTRES)


def iterates(algorithm, graph=RING, count=12):
    options = {"duration": count, "dt": 1, "rounds": 1, "samples": count + 1, "tolerance": 1e3}
    return optim.solve(PROBLEM, graph, algorithm, np.arange(SIZE), **options).x[..., 0]


@pytest.mark.parametrize("mixing", [None, SYMMETRIC])
def test_extra_and_nids_follow_their_two_step_recursions(mixing):
    lazy = (EYE + (RING.metropolis_weights() if mixing is None else mixing)) / 2
    x = iterates(optim.EXTRA(alpha=ALPHA, mixing=mixing))
    change = ALPHA * (gradient(x[1:-1]) - gradient(x[:-2]))
    assert x[2:] == pytest.approx((2 * x[1:-1] - x[:-2]) @ lazy - change)
    x = iterates(optim.NIDS(alpha=ALPHA, mixing=mixing))
    change = ALPHA * (gradient(x[1:-1]) - gradient(x[:-2]))
    assert x[2:] == pytest.approx((2 * x[1:-1] - x[:-2] - change) @ lazy)


def test_gradient_tracking_mixes_with_a_matrix_of_ones_own():
    found = iterates(optim.GradientTracking(alpha=ALPHA, momentum=0, mixing=ONE_WAY), optim.Graph.ring(SIZE, True))
    x, tracker = found[0], gradient(found[0])
    for expected in found[1:]:
        x, last = ONE_WAY @ x - ALPHA * tracker, x
        tracker = ONE_WAY @ tracker + gradient(x) - gradient(last)
        assert x == pytest.approx(expected)


def test_directed_tracking_takes_a_matrix_that_is_only_row_stochastic():
    uneven = ONE_WAY.copy()
    uneven[0] = 0.4 * EYE[0] + 0.6 * EYE[-1]
    result = optim.solve(PROBLEM, optim.Graph.ring(SIZE, True), optim.DirectedTracking(mixing=uneven), duration=4)
    assert result.x[-1] == pytest.approx(OPTIMUM, abs=1e-6)
    with pytest.raises(ProblemError, match="column of mixing"):
        optim.solve(PROBLEM, RING, optim.GradientTracking(mixing=uneven))


@pytest.mark.parametrize(
    ("mixing", "message"),
    [
        (np.ones(3), "square matrix"),
        (2 * SYMMETRIC, "row of mixing must sum to one"),
        (2 * EYE - SYMMETRIC, "no negative entry"),
        (np.eye(3), "3 rows for 6 agents"),
        (np.full((SIZE, SIZE), 1 / SIZE), "agent 0 does not hear agent 2"),
        (EYE, "mixing needs a connected graph"),
        (ONE_WAY, "symmetric"),
    ],
)
def test_a_bad_mixing_matrix_is_refused(mixing, message):
    with pytest.raises(ProblemError, match=message):
        optim.solve(PROBLEM, RING, optim.EXTRA(mixing=mixing))


def one_way_graphs(seed):
    """Three graphs, none of them strongly connected, that share out a one-way ring and some chords."""
    rng = np.random.default_rng(seed)
    edges = optim.Graph.ring(SIZE, True).edges + [(i, j) for i, j in rng.integers(SIZE, size=(4, 2)).tolist() if i != j]
    return [optim.Graph(SIZE, edges[k::3], directed=True) for k in range(3)]


def test_push_pull_follows_its_recursion_on_switching_directed_graphs():
    graphs = one_way_graphs(0)
    found = iterates(optim.PushPull(alpha=ALPHA, relaxation=1), graphs)
    x, tracker = found[0], gradient(found[0])
    for k, expected in enumerate(found[1:]):
        heard = graphs[k % 3].adjacency() + EYE
        x, last = heard @ (x - ALPHA * tracker) / heard.sum(axis=1), x
        tracker = heard @ (tracker / heard.sum(axis=0)) + gradient(x) - gradient(last)
        assert x == pytest.approx(expected)


@pytest.mark.parametrize(
    ("seed", "links"), [(0, {"rounds": 1}), (1, {"rounds": 10}), (2, {"rounds": 12, "loss": 0.05, "delay": 0.002})]
)
def test_push_pull_converges_on_graphs_that_are_strongly_connected_only_over_time(seed, links):
    graphs = one_way_graphs(seed)
    assert not any(graph.connected() for graph in graphs)
    result = optim.solve(PROBLEM, graphs, optim.PushPull(), duration=30, dt=0.02, seed=seed, samples=2, **links)
    assert result.x[-1] == pytest.approx(OPTIMUM, abs=1e-4)
    assert result.variables["tracker"][-1].sum() == pytest.approx(result.variables["gradient"][-1].sum(), abs=1e-9)


@pytest.mark.parametrize("algorithm", [optim.EXTRA(), optim.NIDS()], ids=type)
def test_a_link_that_leaves_for_good_leaves_no_bias(algorithm):
    def graph(t, line=optim.Graph.line(SIZE)):  # noqa: B008
        return RING if t < 1 else line

    result = optim.solve(PROBLEM, graph, algorithm, duration=20, dt=0.05, rounds=20, delay=0.005, samples=2)
    assert result.x[-1] == pytest.approx(OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("graph", [RING, optim.Graph.line(9), optim.Graph.complete(4)])
@pytest.mark.parametrize(("least", "most"), [(1.0, 1.0), (0.01, 0.3), (2.0, 50.0)])
@pytest.mark.parametrize("share", [0.1, 0.99])
def test_steps_within_the_bounds_make_lemma_4_a_contraction(graph, least, most, share):
    alpha = share * optim.GradientTracking().step_bounds(graph, least, most)[0]
    eta = 0.99 * optim.GradientTracking(alpha=alpha).step_bounds(graph, least, most)[1]
    rho, beta, step = np.linalg.norm(graph.metropolis_weights() - 1 / graph.size, 2), 2 * alpha * most, alpha * most
    lemma = [
        [rho + 3 * beta, 0, 2 * eta, 2 * alpha],
        [beta + step, 1 - alpha * least, eta, alpha],
        [2 + 2 * beta + step, 2 * beta + step, eta, alpha],
        [2 * most * (2 + 2 * beta + step), 2 * most * (2 * beta + step), 2 * most * eta, rho + 2 * step],
    ]
    assert eta > 0
    assert np.abs(np.linalg.eigvals(lemma)).max() < 1
