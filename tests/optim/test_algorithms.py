import itertools

import numpy as np
import pytest
from cases import case, graph_qp

from flockopt import optim
from flockopt.optim.contract import Step
from flockopt.optim.network.links import Inbox

SEEDS = pytest.mark.parametrize("seed", range(4))
SIGN_LAWS = ["Barrier", "AdaptiveBarrier", "FiniteTime", "Allocation", "IdenticalHessian", "Projection", "KKTFlow"]
VARIANTS = [
    *((name, {}) for name in (*SIGN_LAWS, "GradientTracking", "DirectedTracking", "ADMM", "EXTRA", "NIDS", "PushPull")),
    ("FiniteTime", {"rho": 2.0, "phi": optim.Phi(2, 0.5, 2, 1.5)}),
    ("KKTFlow", {"form": "sliding"}),
]


def run(name, seed, options=None, **gains):
    problem, graph, algorithm, start = case(name, seed, **gains)
    slow = name in ("ADMM", "LinearConsensus")  # each round is a full local solve
    defaults = {"duration": 5, "dt": 0.25 if slow else 0.025, "rounds": 10 if slow else 30, "samples": 21}
    return problem, algorithm, optim.solve(problem, graph, algorithm, start, **defaults | (options or {}))


def gradients(problem, result):
    return np.array(
        [
            [a.cost.gradient(x, t) for a, x in zip(problem._agents, xs, strict=True)]
            for t, xs in zip(result.time, result.x, strict=True)
        ]
    )


@pytest.mark.thinned
@SEEDS
@pytest.mark.parametrize(("name", "gains"), [*VARIANTS, ("Central", {})])
def test_agrees_with_the_centralized_solver(name, gains, seed):
    problem, algorithm, result = run(name, seed, **gains)
    reference = algorithm.penalized_optimum(problem, 5.0) if "Barrier" in name else result.optimum[-1]
    assert result.status == "ok"
    assert result.error[0] > 1e-3
    assert np.abs(result.x[-1] - reference).max() < 1e-3


def test_linear_consensus_error_falls_with_its_coupling():
    weak, strong = (run("LinearConsensus", 0, {"rounds": 30}, coupling=c)[2].error[-1] for c in (5.0, 50.0))
    assert 5 < weak / strong < 11


@pytest.mark.thinned(every=2)
@SEEDS
def test_the_barrier_keeps_its_domain_and_its_gradient_sum_decays_exactly(seed):
    problem, algorithm, result = run("Barrier", seed, {"dt": 0.25, "rounds": 1}, rho_growth=1.0)
    sums = gradients(problem, result).sum(axis=1)
    for k, (t, points) in enumerate(zip(result.time, result.x, strict=True)):
        for agent, x in zip(problem._agents, points, strict=True):
            for g in agent.inequalities:
                slack = algorithm.slack * np.exp(-algorithm.slack_decay * t) - g.value(x, t)
                assert slack > 0
                sums[k] += g.gradient(x, t) / (algorithm.rho * np.exp(t) * slack)
    assert sums == pytest.approx(sums[0] * np.exp(-3 * result.time)[:, None], abs=1e-3)


@pytest.mark.thinned
@SEEDS
@pytest.mark.parametrize("rho", [0.0, 2.0])
def test_finite_time_estimates_sum_to_the_gradient_and_vanish_on_time(seed, rho):
    problem, algorithm, result = run("FiniteTime", seed, {"duration": 2, "dt": 0.01}, rho=rho)
    z = result.variables["z"]
    assert gradients(problem, result).sum(axis=1) == pytest.approx(z.sum(axis=1), abs=1e-6)
    assert np.abs(z[result.time > algorithm.phi.settling_time(np.abs(z[0]).max()) + 0.1]).max() < 1e-9


@pytest.mark.thinned(every=2)
@SEEDS
def test_allocation_meets_the_demand_exactly_even_with_one_round(seed):
    result = run("Allocation", seed, {"rounds": 1})[2]
    assert result.x[10:].sum(axis=1) == pytest.approx(result.optimum[10:].sum(axis=1), abs=1e-6)


def test_a_sign_gain_above_the_bound_tracks_and_a_tiny_one_does_not():
    graph = optim.Graph.line(4)
    problem = optim.ConsensusProblem([lambda x, t, k=k: (x[0] - k * t) ** 2 / 2 for k in (-1, -1, 1, 1)], 1)
    bound = optim.FiniteTime.gain_bound(graph, 1, 1, 1)
    errors = [optim.solve(problem, graph, optim.FiniteTime(alpha=a), duration=3).error[-1] for a in (bound, bound / 2)]
    assert errors[0] < 1e-6 < 0.5 < errors[1]


@pytest.mark.thinned
@pytest.mark.parametrize("form", ["implicit", "printed"])
@pytest.mark.parametrize("distance", [0.5, 1e3])
def test_projection_enters_the_equality_set_in_fixed_time(form, distance):
    plane = optim.Affine([3, 4], 0)
    problem = optim.ConsensusProblem([lambda x: x[0] + x[1] ** 2 / 1e3] * 2, 2, region=plane)
    algorithm = optim.Projection(coupling=0.1, form=form)
    result = optim.solve(
        problem, [(0, 1)], algorithm, np.array([0.6, 0.8]) * distance, duration=4.5, dt=0.005, rounds=1
    )
    away = np.abs(result.x @ [0.6, 0.8]).max(axis=1)
    assert away[2] > 0.1
    assert away[result.time >= algorithm.entry_time].max() < (1e-9 if form == "implicit" else 0.02)


def test_projection_finds_a_median_under_a_constraint_with_corners():
    points = np.array([[0, 3], [1, -1], [4, 0.5], [2, 2], [9, 1]])
    costs = [optim.Function(lambda x, p=p: np.abs(x - p).sum(), lambda x, p=p: np.sign(x - p)) for p in points]
    for level, expected in ((10, [2, 1]), (1.5, [1, 0.5])):
        diamond = optim.Function(lambda x, level=level: np.abs(x).sum() - level, np.sign)
        problem = optim.ConsensusProblem(costs, 2, [[diamond]] * 5)
        result = optim.solve(
            problem, optim.Graph.ring(5), optim.Projection(), points, duration=8, dt=0.02, rounds=20, samples=9
        )
        assert np.abs(result.x[-1] - expected).max() < 5e-3
        assert result.optimum[-1, 0] == pytest.approx(expected, abs=1e-3)


@SEEDS
def test_gradient_tracking_keeps_the_gradient_sum_and_converges_linearly(seed):
    problem, _, result = run("GradientTracking", seed, {"duration": 200, "dt": 1, "rounds": 1})
    assert result.variables["tracker"].sum(axis=1) == pytest.approx(gradients(problem, result).sum(axis=1), abs=1e-9)
    error = result.error[2:]
    logs = np.log(error[error > 1e-6])
    assert np.corrcoef(np.arange(len(logs)), logs)[0, 1] < -0.97


@pytest.mark.parametrize("seed", range(30))
def test_the_singular_value_bound_holds(seed):
    rng = np.random.default_rng(seed)
    hessian, rows = (lambda p: (p.Q, p.A))(graph_qp(rng, optim.Graph.ring(4), 1))
    hessian, rows = hessian * 10 ** rng.uniform(-2, 2), rows * 10 ** rng.uniform(-2, 2)
    if seed == 0:  # where the paper's bound fails
        hessian, rows = np.array([[0.02]]), np.array([[0.1]])
    count = len(rows)
    bound = optim.KKTFlow.singular_value_bound(optim.GraphQP(hessian, np.zeros(len(hessian)), rows, np.zeros(count)))
    for s in map(np.diag, [*itertools.product((0, 1), repeat=count), *rng.uniform(size=(50, count))]):
        assert 0 < bound <= np.linalg.svd(np.block([[np.eye(count) - s, -rows], [rows.T @ s, hessian]]))[1][-1]


def test_the_kkt_gain_rule_tracks():
    problem = optim.GraphQP([[2, 0.3], [0.3, 2]], lambda t: [np.sin(t) / 9, 0], [[1.5, 0.2]], [0.0])
    algorithm = optim.KKTFlow(form="printed", alpha=optim.KKTFlow.gain_bound(problem, 1 / 9, 0, margin=0.1))
    assert optim.solve(problem, problem.graph(), algorithm, 0.1, duration=5, dt=2e-4).error[20:].max() < 0.01


@pytest.mark.parametrize("name", ["ADMM", "GradientTracking", "FiniteTime"])
def test_still_problems_are_solved_over_lossy_and_slow_links(name):
    costs = [
        optim.Function(lambda x, c=c: c * (x[0] - c) ** 2, lambda x, c=c: 2 * c * (x - c), lambda x, c=c: 2 * c)
        for c in (1, 2, 3)
    ]
    options = {"duration": 30, "dt": 0.05, "loss": 0.3, "delay": 0.05}
    result = optim.solve(optim.ConsensusProblem(costs, 1), optim.Graph.line(3), getattr(optim, name)(), **options)
    assert result.x[-1] == pytest.approx(14 / 6, abs=1e-3)


def solve_one_by_one(problem, graph, algorithm, start, steps, dt, rounds):
    """Each agent has its own state and inbox, and sees only its own data and its neighbours' messages."""
    algorithm = algorithm.prepare(problem, graph, start)
    (senders, weights), rounds, everyone = graph.slots(), algorithm.rounds(rounds), range(graph.size)
    inboxes = [Inbox(np.array([i]), senders[[i]], weights[[i]], graph.size, rounds) for i in everyone]
    for i, inbox in enumerate(inboxes):
        inbox.listeners[0] = (senders == i).sum()

    def given(t):
        return [Step(problem.local(t, graph, slice(i, i + 1)), inboxes[i], dt) for i in everyone]

    states = [algorithm.start(start[[i]], step) for i, step in enumerate(given(0.0))]
    for k in range(1, steps + 1):
        agents = list(zip(states, given(k * dt), strict=True))
        for agent in agents:
            algorithm.begin(*agent)
        for _ in range(rounds):
            sent = [np.atleast_2d(algorithm.send(*agent)[0]).copy() for agent in agents]
            for i, inbox in enumerate(inboxes):
                inbox.values = np.zeros((1, senders.shape[1], sent[0].shape[1]))
                inbox.said = sent[i][None]
                inbox.heard = inbox.fresh = senders[[i]] >= 0
                for slot, j in enumerate(senders[i, senders[i] >= 0]):
                    inbox.values[0, slot] = sent[j][list(senders[j]).index(i) if len(sent[j]) > 1 else 0]
            for agent in agents:
                algorithm.receive(*agent)
        for agent in agents:
            algorithm.finish(*agent)
    return np.concatenate([state.x for state in states])


@pytest.mark.thinned
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("name", "gains"), [*VARIANTS, ("LinearConsensus", {}), *((name, {"form": "printed"}) for name in SIGN_LAWS)]
)
def test_separate_agents_equal_the_batch(name, gains, seed):
    problem, graph, algorithm, start = case(name, seed, **gains)
    batch = optim.solve(problem, graph, algorithm, start, duration=0.008, dt=0.001, rounds=4, samples=2)
    assert np.abs(batch.x[-1] - start).max() > 1e-4
    assert solve_one_by_one(problem, graph, algorithm, start, 8, 0.001, 4) == pytest.approx(batch.x[-1], abs=1e-7)
