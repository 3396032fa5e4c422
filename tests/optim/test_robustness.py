"""Every algorithm, on default gains, under each kind of trouble. A run is right, or says that it is not."""

import warnings

import numpy as np
import pytest

from flockopt import optim

EXACT = ["Barrier", "AdaptiveBarrier", "FiniteTime", "Allocation", "Projection", "KKTFlow"]
EXACT += ["GradientTracking", "DirectedTracking", "ADMM", "EXTRA", "NIDS", "PushPull"]
EVERY = [*EXACT, "IdenticalHessian", "LinearConsensus"]
SIZE, DIM = 6, 3
RING = optim.Graph.ring(SIZE)


def draw(name, seed, scale=1.0, condition=3.0, jump=np.inf):
    """A problem whose data change once, at the time `jump`, and its last optimum by linear algebra."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(DIM, DIM)))[0]
    shape = axes * np.geomspace(1, condition**-0.5, DIM) @ axes.T
    roots = [(np.eye(DIM) + 0.2 * rng.normal(size=(DIM, DIM))) @ shape * rng.uniform(1, 2) for _ in range(SIZE)]
    hessians = scale * np.array([root.T @ root for root in roots])
    first, last = rng.normal(size=(2, SIZE, DIM))
    pulls = [np.einsum("nab,nb->na", hessians, centers) for centers in (first, last)]
    if name == "KKTFlow":
        matrix = np.kron(RING.laplacian(), hessians.mean(axis=0) / 4)
        for i, hessian in enumerate(hessians):
            matrix[i * DIM : (i + 1) * DIM, i * DIM : (i + 1) * DIM] += hessian
        problem = optim.GraphQP(matrix, lambda t: -pulls[int(t >= jump or np.isinf(jump))].ravel(), dim=DIM)
        return problem, np.linalg.solve(matrix, pulls[1].ravel()).reshape(SIZE, DIM)
    linears = [-pull if np.isinf(jump) else lambda t, i=i: -pulls[int(t >= jump)][i] for i, pull in enumerate(pulls[1])]
    costs = [optim.Quadratic(hessian, linear) for hessian, linear in zip(hessians, linears, strict=True)]
    if name == "Allocation":
        inverses = np.linalg.inv(hessians)
        price = np.linalg.solve(inverses.sum(axis=0), (first - last).sum(axis=0))
        return optim.AllocationProblem(costs, list(first), DIM), last + inverses @ price
    return optim.ConsensusProblem(costs, DIM), np.linalg.solve(hessians.sum(axis=0), pulls[1].sum(axis=0))


def honest(name, drawn, graph=RING, gains=None, **options):
    """Whether the run converged, having asserted that its verdict is true."""
    (problem, optimum), algorithm = drawn, getattr(optim, name)(**gains or {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = optim.solve(problem, graph, algorithm, **{"dt": 0.05, "rounds": 20, "samples": 3} | options)
    error = np.abs(result.x[-1] - optimum).max() / max(np.abs(optimum).max(), 1.0)
    assert [str(warning.message) for warning in caught] == ([] if result.converged else [result.message])
    assert error < 1.01e-3 if result.converged else error > 1e-4
    return result.converged


@pytest.mark.thinned
@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("name", EVERY)
def test_default_gains_follow_the_scale_of_the_costs(name, scale):
    assert honest(name, draw(name, round(np.log10(scale)) + 6, scale)) == (name in EXACT)


@pytest.mark.thinned
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("name", EVERY)
def test_ill_conditioned_costs(name, condition):
    converged = honest(name, draw(name, round(np.log10(condition)), condition=condition))
    assert converged or name not in ("Barrier", "AdaptiveBarrier", "FiniteTime", "Allocation")


@pytest.mark.thinned
@pytest.mark.parametrize(("seed", "delay", "loss"), [(0, 0.02, 0.0), (1, 0.01, 0.3)])
@pytest.mark.parametrize(
    ("name", "gains"), [*((name, {}) for name in EVERY), ("FiniteTime", {"rho": 2}), ("Allocation", {"rho": 2})]
)
def test_late_and_lost_messages(name, gains, seed, delay, loss):
    converged = honest(name, draw(name, seed), gains=gains, delay=delay, loss=loss, seed=seed, dt=0.1, duration=14)
    assert converged or name not in ("Barrier", "AdaptiveBarrier", "FiniteTime", "Allocation", "ADMM")


@pytest.mark.thinned
@pytest.mark.parametrize(("back", "delay"), [(14.0, 0.0), (14.0, 0.01), (np.inf, 0.01)])
@pytest.mark.parametrize("name", EVERY)
def test_a_link_drops_late_in_a_run_while_the_data_change(name, back, delay):
    def graph(t, line=optim.Graph.line(SIZE)):  # noqa: B008
        return line if 12 <= t < back else RING

    converged = honest(name, draw(name, 3, jump=11.95), graph, delay=delay, dt=0.1, rounds=12, duration=26)
    assert converged or name not in EXACT or (name == "KKTFlow" and delay)


@pytest.mark.thinned
@pytest.mark.parametrize("rounds", [1, 5])
@pytest.mark.parametrize("name", EVERY)
def test_graphs_that_are_connected_only_over_time(name, rounds):
    pairs = [optim.Graph(SIZE, [(i, (i + 1) % SIZE) for i in range(first, SIZE, 2)]) for first in (0, 1)]
    converged = honest(name, draw(name, 4), pairs, rounds=rounds, dt=0.02, duration=12)
    assert converged or name not in (
        "FiniteTime",
        "Allocation",
        "GradientTracking",
        "ADMM",
        "EXTRA",
        "NIDS",
        "PushPull",
    )


@pytest.mark.parametrize(
    ("algorithm", "gain"),
    [
        (optim.Barrier(beta=0.01), "beta"),
        (optim.Barrier(rate=0.01), "rate"),
        (optim.AdaptiveBarrier(beta=0.01, growth=1e-3), "growth"),
        (optim.FiniteTime(alpha=0.01), "alpha"),
        (optim.FiniteTime(phi=optim.Phi(0.01)), "phi"),
        (optim.Projection(coupling=0.01), "coupling"),
        (optim.GradientTracking(alpha=1e-6), "alpha"),
        (optim.ADMM(penalty=1e-5), "raise penalty"),
        (optim.ADMM(penalty=1e5), "lower penalty"),
    ],
)
def test_the_warning_names_the_gain_at_fault(algorithm, gain):
    with pytest.warns(RuntimeWarning, match=f"has not converged.*{gain}"):
        result = optim.solve(draw("", 0)[0], RING, algorithm, duration=2)
    assert (result.status, result.converged) == ("ok", False)


def test_a_maximum_is_not_taken_for_the_optimum():
    problem = optim.ConsensusProblem([lambda x: -x @ x] * 3, dim=2)
    with pytest.warns(RuntimeWarning, match="not convex"):
        assert not optim.solve(problem, optim.Graph.ring(3), optim.ADMM(), duration=0.1).converged


def test_disagreement_is_seen_without_a_reference(monkeypatch):
    problem = draw("", 0)[0]
    monkeypatch.setattr(problem, "optimum", None)
    with pytest.warns(RuntimeWarning, match="disagree.*alpha"):
        assert not optim.solve(problem, RING, optim.FiniteTime(alpha=0.01), duration=2, reference=False).converged
    assert optim.solve(problem, RING, optim.FiniteTime(), duration=2, reference=False).converged


@pytest.mark.parametrize("name", ["GradientTracking", "ADMM", "Projection"])
def test_a_known_lag_behind_a_moving_optimum_is_forgiven(name):
    costs = [optim.Quadratic(1 + i, lambda t, i=i: [np.sin(t + i) - t]) for i in range(SIZE)]
    result = optim.solve(optim.ConsensusProblem(costs, 1), RING, getattr(optim, name), duration=6, rounds=1)
    assert result.error[-1] > 1e-3 * np.abs(result.optimum).max()
    assert result.converged


@pytest.mark.parametrize(("cost", "row"), [(1e4, 1e-2), (1e6, 1e-3), (1, 1e-6), (1e-8, 1e5)])
def test_the_qp_reference_is_right_at_any_scale(cost, row):
    problem = optim.GraphQP(cost * np.eye(2), np.zeros(2), row * np.eye(2), row * np.ones(2))
    assert problem.optimum().ravel() == pytest.approx([1, 1])
    assert problem.multipliers() == pytest.approx([cost / row] * 2)
