"""What the papers offer beside their main laws."""

import numpy as np
import pytest
from scipy import integrate, optimize

from flockopt import optim
from flockopt.bench.papers import santilli, shi
from flockopt.errors import ProblemError

pytestmark = pytest.mark.filterwarnings("ignore:.*has not converged")
LINE = optim.Graph.line(3)


def test_each_agent_may_have_its_own_rho_sigma_and_kappa():
    rho, slack, kappa = [2.0, 30.0, 7.0], [1.5, 0.4, 9.0], [4.0, 1.0, 20.0]
    constraints = [
        [optim.HalfSpace([1, 0], 0.5), optim.Affine([1, 1], 2)],
        [optim.HalfSpace([0, 1], 0.2)],
        [optim.Affine([1, -1], 0)],
    ]
    problem = optim.ConsensusProblem([optim.Quadratic(1, -2)] * 3, 2, constraints)

    def penalized(x, t):
        first = -np.log(1.5 * np.exp(-0.1 * t) + 0.5 - x[0]) / (2 * np.exp(0.2 * t)) + 2 * (x[0] + x[1] - 2) ** 2
        return 1.5 * x @ x - 6 * x.sum() + first - np.log(0.6 - x[1]) / 30 + 10 * (x[0] - x[1]) ** 2

    with np.errstate(invalid="ignore"):
        found = optimize.minimize(
            lambda x: np.fmin(penalized(x, 5.0), np.inf), [0.5, 0.3], method="Nelder-Mead", tol=1e-11
        )
    expected = found.x
    gains = {"rho_growth": [0.2, 0, 0], "slack_decay": np.array([0.1, 0, 1]), "rate": 4}
    algorithm = optim.AdaptiveBarrier(rho=rho, slack=slack, kappa=kappa, **gains)
    result = optim.solve(problem, LINE, algorithm, duration=5, dt=0.05, rounds=40, samples=2, reference=False)
    assert np.abs(result.x[-1] - expected).max() < 1e-4
    assert algorithm.penalized_optimum(problem, 5.0) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ProblemError, match="rho has 2 entries for 3 agents"):
        optim.solve(problem, LINE, optim.AdaptiveBarrier(rho=[1, 2]))
    with pytest.raises(ProblemError, match="kappa must be a positive number"):
        optim.AdaptiveBarrier(kappa=[1, 0, 2])


@pytest.mark.parametrize("form", ["implicit", "printed"])
@pytest.mark.parametrize("start", [2.0, 1e4])
def test_the_settling_time_can_be_prescribed(form, start):
    problem = optim.ConsensusProblem([optim.Quadratic(2, lambda t: [np.sin(t)])], 1)
    algorithm = optim.Central(phi=optim.Phi(1e-3), settling_time=1.5, form=form)
    result = optim.solve(problem, [], algorithm, start, duration=2, dt=0.001, samples=41)
    expected = start * np.maximum(1 - result.time / 1.5, 0) ** 2
    assert result.error == pytest.approx(expected, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(("problem", "law"), [(shi.CONSENSUS, optim.FiniteTime), (shi.ALLOCATION, optim.Allocation)])
def test_a_team_settles_at_the_prescribed_time(problem, law):
    algorithm = law(phi=optim.Phi(1e-3), settling_time=0.8)
    result = optim.solve(problem, shi.GRAPH, algorithm, 50 * shi.START, duration=1, rounds=60, samples=11)
    assert result.error[7] > 0.1
    assert result.error[8:].max() < 1e-3


Z = np.array([1.2, -0.5, 0.3])
NORM_3 = np.sum(np.abs(Z) ** 3) ** (1 / 3)
PHIS = [
    (optim.NormPhi(2, 0.25, 1, 2, order=3), 2 * Z / NORM_3**0.75 + Z * NORM_3),
    (optim.NormPhi(2, far_gain=1, far_power=2, order=3, subgradient=True), 2 * Z * np.abs(Z) / NORM_3**2 + Z * NORM_3),
    (optim.NormPhi(2, order=1, subgradient=True), 2 * np.sign(Z)),
    (optim.ExponentialPhi(2), 2 * np.sign(Z) * np.exp(np.abs(Z))),
    (optim.ExponentialPhi(1, order=3, direction_order=2), np.exp(NORM_3) * Z / np.linalg.norm(Z)),
]


@pytest.mark.parametrize(("phi", "at_z"), PHIS)
def test_the_other_phi_follow_their_equation_and_settle_within_their_bound(phi, at_z):
    assert phi(Z) == pytest.approx(at_z)
    assert not phi(np.zeros(3)).any()
    problem = optim.ConsensusProblem([optim.Quadratic(1)], 3)  # x is z
    bound = phi.settling_time(1.2, 3)
    result = optim.solve(problem, [], optim.Central(phi=phi), Z, duration=1.02 * bound, dt=bound / 500, samples=52)
    early = integrate.solve_ivp(lambda t, z: -phi(z), (0, result.time[3]), Z, rtol=1e-8).y[:, -1]
    assert result.x[3, 0] == pytest.approx(early, abs=5e-3)
    assert result.error[15] > 0
    assert result.error[-1] == 0


def test_the_exponential_phi_settles_a_team_from_a_start_that_overflows_it():
    algorithm = optim.FiniteTime(phi=optim.ExponentialPhi(2))
    assert optim.solve(shi.CONSENSUS, shi.GRAPH, algorithm, 1e4, duration=1, rounds=30).error[-1] < 1e-3


@pytest.mark.parametrize("form", ["implicit", "printed"])
def test_each_edge_may_have_its_own_delta(form):
    problem = optim.ConsensusProblem([optim.Quadratic(1)] * 3, 1)
    delta = [[0, 0.25, 0], [0.25, 0, 1.5], [0, 1.5, 0]]
    algorithm = optim.FiniteTime(alpha=1e-9, phi=optim.Phi(1e-9), rho=2, delta=delta, form=form)
    z = optim.solve(problem, LINE, algorithm, [0, 16, 20], duration=1e-5, dt=1e-5, samples=2).variables["z"][..., 0]
    assert (z[1] - z[0]) / 1e-5 == pytest.approx([2 * 2, 2 * (8 - 2), -2 * 8], rel=1e-3)
    with pytest.raises(ProblemError, match="symmetric matrix"):
        optim.FiniteTime(delta=[[0, 1], [0.5, 0]])
    with pytest.raises(ProblemError, match="2 rows for 3 agents"):
        optim.solve(problem, LINE, optim.FiniteTime(delta=np.ones((2, 2))))


def test_the_two_hop_observer_catches_up_and_the_flow_then_tracks():
    problem, graph = santilli.PROBLEM, santilli.PROBLEM.graph()
    options = {"duration": 1.0, "dt": 5e-4, "samples": 11}
    result = optim.solve(problem, graph, optim.TwoHopKKTFlow(), 0.5, **options)
    senders = graph.slots()[0]
    far = np.where(senders[..., None] >= 0, senders[senders], -1)
    misses = np.abs(result.variables["estimates"][..., 0] - result.x[:, far, 0])[:, far >= 0].max(axis=1)
    chatter = result.algorithm.observer_gain * options["dt"]  # two steps at top speed
    assert misses[0] == 0.5
    assert misses[1:].max() <= chatter
    assert result.error[5:].max() < 2 * chatter
    assert result.messages == 2000 * 2 * len(graph.edges)
    blind = optim.solve(problem, graph, optim.TwoHopKKTFlow(observer_gain=1e-3), 0.5, **options)
    assert blind.error[-1] > 3 * result.error[5:].max()


def test_every_agent_finds_the_same_safe_gain():
    problem = santilli.PROBLEM
    found = optim.distributed_gain(problem, 1.755, 1.5)
    assert found.row_norm == pytest.approx(np.linalg.norm(problem.A))
    assert found.cost_norm == pytest.approx(np.linalg.norm(problem.Q))
    assert found.beta == pytest.approx(29.01, abs=0.01)
    assert found.alpha == pytest.approx(found.alpha[0], rel=1e-5)
    assert found.alpha.min() >= optim.KKTFlow.gain_bound(problem, 1.755, 1.5)
    lone = optim.GraphQP([[2.0]], [0.0], [[3.0]], [0.0])  # where the Frobenius norms lose nothing
    assert optim.distributed_gain(lone, 1, 1).alpha == pytest.approx(optim.KKTFlow.gain_bound(lone, 1, 1))
