"""Problems on which the optimizer decides: shared vectors, pairs of drones, and the measures of its iterate."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from agents_support import fly_agents
from scipy import optimize

import flockopt
from flockopt import optim
from flockopt.optim.problems.active_set import nearest_behind
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.reference import solve_qp
from flockopt.scripts.examples.extra import Extra

FAST = {"physics": "fast", "safety": False}
APART = np.array([[-2.4, 0.0], [0.3, 1.5], [2.0, -0.4]])
CHAIN = {
    "task": "tether",
    "drones": {"start": [[-0.5, 0, 1], [0, 0.3, 1], [0.5, 0, 1]], "sensing_range": 50},
    "network": {"range": 1.5},
    "targets": [{"waypoints": [[0, *point, 1]]} for point in APART],
    "task_settings": {"length": 1.0},
    "duration": 3,
}


def test_the_nearest_point_behind_planes_is_daqps():
    rng = np.random.default_rng(0)
    normals, limits, points = rng.normal(size=(40, 12, 4)), rng.uniform(0, 1, (40, 12)), 3 * rng.normal(size=(40, 4))
    normals[:, 5], limits[:, 5] = normals[:, 4], limits[:, 4]
    expected = [solve_qp(np.eye(4), -point, -a, -b)[0] for a, b, point in zip(normals, limits, points, strict=True)]
    assert nearest_behind(normals, limits, points) == pytest.approx(np.array(expected), abs=1e-7)
    conflicting = optim.Polytope([[1.0, 0.0], [-1.0, 0.0]], [1.0, -3.0])
    assert conflicting.project(np.array([9.0, 4.0])) == pytest.approx([2.0, 4.0], abs=1e-4)


def test_soft_planes_are_the_penalty_that_their_gradient_says():
    rng = np.random.default_rng(1)
    planes = {"normals": rng.normal(size=(9, 5, 3)), "limits": rng.normal(size=(9, 5)), "softness": 0.05}
    local = QuadraticLocal(np.zeros(9), np.full(9, 2.0), rng.normal(size=(9, 3)), **planes)
    linear = rng.normal(size=(9, 3))
    x, inverse = local.minimize(linear, linear)
    assert local.gradient(x) == pytest.approx(linear, abs=1e-6)
    assert inverse == pytest.approx(np.linalg.inv(local.hessian(x)), abs=1e-6)


class Breathing(flockopt.Task):
    """A centre and a size, written for one row. Drone 0 wants the formation twice as large."""

    problem = "consensus"
    variables = 3

    def cost(self, row):
        size = 2.0 if row["offset"][0] > 0.25 else 1.0
        return optim.Quadratic(2.0, -2 * np.append(row["target_center"][:2], size))

    def place(self, y, row):
        return y[:2] + y[2] * row["offset"][:2]


@pytest.mark.parametrize("method", ["admm", "gradient-tracking", "flood", Extra])
def test_a_team_agrees_on_a_vector_and_flies_where_it_says(method):
    flight = flockopt.fly("open", method, task=Breathing, duration=2.5, arrange="formation", **FAST)
    center = flight["target_position"][-1, :, :2].mean(axis=0)
    radii = np.linalg.norm(flight["position"][-1, :, :2] - center, axis=1)
    assert radii == pytest.approx(1.2 * 0.35 / (2 * np.sin(np.pi / 5)), abs=0.03)
    assert flight.metrics["reference_error"] < 0.01


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"variables": 0}, "whole number"),
        ({"place": lambda self, y, row: y[:1]}, "must return 2 coordinates"),
        ({"cost": flockopt.Task.cost}, "must define cost"),
        ({"pair_constraints": lambda self: {(0, 1): optim.Ball(0, 1)}}, 'needs problem = "coupled"'),
    ],
)
def test_a_badly_stated_vector_is_refused(change, complaint):
    with pytest.raises(flockopt.FlockoptError, match=complaint):
        flockopt.fly("open", "admm", task=type("Bad", (Breathing,), change), duration=0.1, **FAST)


@pytest.mark.parametrize("degrees", [pytest.param(0, marks=pytest.mark.long), 40])
def test_a_bare_formation_squeezes_through_a_gate_of_half_its_width(degrees):
    """A drone that faces a turned wall is told of no gap, so a neighbour must lead it in."""
    heading = np.radians(degrees)
    ahead, left = np.array([np.cos(heading), np.sin(heading)]), np.array([-np.sin(heading), np.cos(heading)])
    centers = [[*(1.5 * ahead + side * 1.1725 * left), 1] for side in (1, -1)]
    walls = [{"shape": "box", "center": center, "size": [0.1, 2, 2], "yaw": degrees} for center in centers]
    flock = [{"pattern": "flock", "speed": 0.2, "heading": heading, "wander": 0}]
    settings = {"obstacles": walls, "targets": flock, "arrange": "formation", "duration": 25}
    flight = flockopt.fly("gate", "admm", task="squeeze", **settings, **FAST)
    assert flight.metrics["success"]
    width = np.ptp(flight["position"][..., :2] @ left, axis=1)
    assert width.min() < 0.3 < width[-1]
    assert 0.005 < flight.metrics["shape_error"] < 0.25
    assert flight["marks"].shape[1] == 10


def test_a_drone_goes_round_two_that_stand_between_it_and_its_place():
    posts = [[0.6, 0], [0, 0.125], [0, -0.125]]
    scenario = {
        "task": "squeeze",
        "drones": {"start": [[-0.4, 0, 1], [0, 0.125, 1], [0, -0.125, 1]], "formation": posts},
        "targets": [{"waypoints": [[0, 0, 0, 1]]}],
        "duration": 5,
    }
    assert flockopt.fly(flockopt.Scenario(**scenario), "admm", **FAST).metrics["success"]


def test_planes_that_do_not_bind_do_not_slow_the_projection_flow():
    def solved(idle):
        fence = optim.Polytope([[1.0, 0.0]] + idle * [[0.0, 1.0]], [0.0] + idle * [50.0])
        problem = optim.ConsensusProblem([optim.Quadratic(2.0, [-8.0, 0.0])] * 3, 2, constraints=[[fence], [], []])
        method = optim.Projection(rate=10.0, sigma=100.0, coupling=50.0)
        return optim.solve(problem, optim.Graph.ring(3), method, duration=0.1, dt=0.02, rounds=5, tolerance=10.0).x

    assert solved(9) == pytest.approx(solved(0))


@pytest.mark.parametrize(
    ("scenario", "name"), [("squeeze", "barrier"), ("tether", "admm"), ("tether", "graph-qp"), ("tether", "flood")]
)
def test_agents_fly_as_the_batch_does(scenario, name):
    settings = {"duration": 0.25, "rounds": 1, "delay": 1 / 48}
    batch = flockopt.fly(scenario, name, physics="fast", seed=3, **settings)
    assert fly_agents(scenario, name, seed=3, links=True, **settings).position == pytest.approx(batch["position"])


@pytest.mark.parametrize("task", ["squeeze", "tether"])
def test_the_tasks_fly_in_three_dimensions_and_refuse_silence(task):
    flight = flockopt.fly(task, "admm", physics="fast", duration=0.75, planar=False)
    assert flight.metrics["reference_error"] < 0.1
    with pytest.raises(flockopt.PairingError, match="silent"):
        flockopt.fly(task, "barrier", physics="fast", silent=True)


def test_a_task_with_variables_passes_its_check():
    flockopt.check_task(Breathing)


def chain_optimum():
    stretch = [
        {"type": "ineq", "fun": lambda z, i=i, j=j: 1 - np.sum((z.reshape(-1, 2)[i] - z.reshape(-1, 2)[j]) ** 2)}
        for i, j in pairwise(range(3))
    ]
    found = optimize.minimize(lambda z: np.sum((z - APART.ravel()) ** 2), np.zeros(6), constraints=stretch, tol=1e-12)
    return found.x.reshape(-1, 2)


@dataclass(frozen=True)
class PrimalDual(optim.Algorithm):
    """A user's method for a `GraphQP`: gradient steps on the Lagrangian."""

    solves = ("GraphQP",)

    def start(self, x, step):
        return optim.State(x=x, prices=np.zeros(step.local.bound.shape))

    def send(self, state, step):
        return np.hstack([state.x, state.prices])

    def receive(self, state, step):
        qp = step.local
        theirs, their_prices = np.split(step.inbox.values * step.inbox.heard[..., None], [state.x.shape[1]], axis=2)
        rows = np.einsum("mcd,md->mc", qp.own_rows, state.x) + np.einsum("mscd,msd->mc", qp.link_rows, theirs)
        slope = np.einsum("mab,mb->ma", qp.own_cost, state.x) + np.einsum("msab,msb->ma", qp.link_cost, theirs)
        push = np.einsum("mcd,mc->md", qp.own_rows, state.prices) + np.einsum(
            "mscd,msc->md", qp.their_rows, their_prices
        )
        state.x = state.x - 0.3 * (slope + qp.linear - push)
        state.prices = np.maximum(state.prices + 0.05 * (qp.bound - rows), 0.0)


@pytest.mark.parametrize("method", ["admm", "graph-qp", "flood", PrimalDual])
def test_a_chain_finds_scipys_optimum_and_stays_connected(method):
    """The circle is flown as the polygon inside it, whose corners are 0.39 m apart."""
    flight = flockopt.fly(flockopt.Scenario(**CHAIN), method, **FAST)
    assert flight["optimal_position"][-1, :, :2] == pytest.approx(chain_optimum(), abs=0.15)
    assert np.linalg.norm(np.diff(flight["optimal_position"][-1], axis=0), axis=1) == pytest.approx(0.99, abs=0.011)
    assert flight.metrics["final_error"] < 0.03
    assert flight.metrics["connected"] == 1


def test_the_leash_keeps_the_range_that_direct_flight_breaks():
    leash, direct = (flockopt.fly(flockopt.Scenario(**CHAIN), name, **FAST) for name in ("leash", "direct"))
    assert leash.metrics["connected"] == 1
    assert leash.metrics["final_error"] < direct.metrics["final_error"]
    in_range = np.linalg.norm(direct["position"][:, :, None] - direct["position"][:, None], axis=-1) <= 1.5
    assert direct.metrics["connected"] == pytest.approx(np.mean(in_range.sum(axis=(1, 2)) >= 7), abs=0.04)
    assert direct.metrics["connected"] < 0.5
    assert direct.metrics["reference_error"] is None


@pytest.mark.parametrize("kind", [optim.HalfSpace, optim.Ball])
def test_an_infeasible_problem_is_flown_on_and_scored(kind):
    class Torn(flockopt.Task):
        problem = "consensus"

        def constraints(self, row):
            side = np.sign(float(row["offset"][0])) * (0.2 < row["time"] < 0.26)
            return [optim.Ball([side, 0], 0.8) if kind is optim.Ball else optim.HalfSpace([-side or 1, 0], -0.2)]

    flight = flockopt.fly("open", "central", task=Torn, duration=0.375, arrange="formation", **FAST)
    assert flight.metrics["completed"]
    # The sets are 0.4 m apart, with three drones on one side and two on the other, in one of four samples.
    assert flight.metrics["violation"] == pytest.approx(0.4 * 3 / 5 / 2, abs=0.02)


def test_the_errors_are_the_iterates_and_not_the_drones():
    """The drones are still far from their places, and a step's offset would leave 5 mm."""
    good, poor = (
        flockopt.fly("forest", "admm", physics="fast", duration=1.5, **gains) for gains in ({}, {"penalty": 1e-3})
    )
    assert good.metrics["reference_error"] < 1e-4 < 0.1 < good.metrics["slot_error"]
    assert good.metrics["disagreement"] < 1e-4 < 0.05 < poor.metrics["disagreement"] <= poor.metrics["reference_error"]


@pytest.mark.parametrize("name", ["admm", "barrier", "projection"])
def test_one_lost_message_in_a_million_changes_no_error(name):
    perfect, almost = (
        flockopt.fly("open", name, duration=3, arrange="formation", loss=loss, **FAST).metrics for loss in (0, 1e-6)
    )
    for error in ("slot_error", "reference_error"):
        assert almost[error] == pytest.approx(perfect[error], rel=0.1, abs=1e-6)


def test_flood_keeps_to_the_bytes_of_admm():
    flood, admm = (flockopt.fly("lossy", name, physics="fast", duration=2).metrics for name in ("flood", "admm"))
    assert flood["reference_error"] < 0.02
    assert 0 < flood["bytes_per_second"] <= admm["bytes_per_second"]


def test_solves_are_compared_in_one_plot():
    problem = optim.ConsensusProblem([optim.Quadratic(2.0, -k) for k in range(3)], 1)
    runs = [optim.solve(problem, optim.Graph.ring(3), method, duration=0.5) for method in (optim.ADMM, optim.EXTRA)]
    lines = optim.plot(runs).axes[0].lines
    assert [line.get_label() for line in lines] == ["ADMM", "EXTRA"]
    assert lines[1].get_ydata()[0] == runs[1].error[0]
