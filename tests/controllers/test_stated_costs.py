"""Flying the costs and constraints that a user's task states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import flockopt
from flockopt import optim
from flockopt.envs import FlockVectorEnv
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.problems.stated import StatedOptimum, Statement
from flockopt.scripts.examples.extra import Extra

SCENARIOS = {"consensus": "open", "coupled": "escort", "allocation": "payload"}


class Objective:
    """`shape` of the way from a drone's target, and constraints that `limits` makes from its row."""

    def __init__(self, shape, problem="consensus", limits=lambda row: []):
        self.shape = shape
        self.problem = problem
        self.constraints = limits

    def cost(self, row):
        return self.shape(row["target_center"][..., :2].astype(float))


def robust(target, unit=1.0):
    return lambda x, t: unit * np.sqrt(np.sum((x - target) ** 2) + 0.04)


def squared(target):
    return optim.Quadratic(2.0, -2 * target)


def oval(target):
    hessian = np.array([[30.0, 10.0], [10.0, 20.0]])
    return optim.Quadratic(hessian, -target @ hessian)


def kinked(target):
    return lambda x: np.abs(x - target).sum() + np.sum((x - target) ** 2) / 2


def left_of_target(row):
    return [optim.HalfSpace([1.0, 0.0], row["target_center"][..., 0].astype(float) + 0.2)]


def near_target(row):
    return [optim.Ball(row["target_center"][:2].astype(float), 0.9)]


def scipy_places(objective, obs, team):
    """The optimum of one world, from the problem as the manual defines it."""
    rows = [{key: array[i] for key, array in obs.items()} for i in range(team.num_drones)]
    costs = [cost if isinstance(cost, optim.Function) else optim.Function(cost) for cost in map(objective.cost, rows)]
    offset, shared = obs["offset"][:, :2], objective.problem == "consensus"

    def points(z):
        return np.tile(z, (len(rows), 1)) if shared else z.reshape(-1, 2)

    def whole_cost(z):
        x = points(z)
        links = [(i, j) for i, row in enumerate(rows) for j in row["link_id"] if j > i]
        stretch = sum(np.sum((x[i] - offset[i] - x[j] + offset[j]) ** 2) for i, j in links)
        return sum(cost.value(own, 0.0) for cost, own in zip(costs, x, strict=True)) + team.cohesion * stretch

    constraints = [
        {"type": "ineq", "fun": lambda z, i=i, g=g: -g.value(points(z)[i], 0.0)}
        for i, row in enumerate(rows)
        for region in objective.constraints(row)
        for g in region.inequalities(2)
    ]
    if objective.problem == "allocation":
        constraints.append({"type": "eq", "fun": lambda z: (points(z) - obs["demand"][:, :2]).sum(axis=0)})
    bounds = None
    if objective.problem == "coupled":
        bounds = optimize.Bounds(obs["bounds_low"][:, :2].ravel(), obs["bounds_high"][:, :2].ravel())
    targets = obs["target_center"][:, :2].astype(float)
    start = targets.mean(axis=0) if shared else targets.ravel()
    if objective.shape is kinked:
        return points(optimize.minimize(whole_cost, start, method="Powell", tol=1e-12).x) + offset
    found = optimize.minimize(whole_cost, start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-13)
    return points(found.x) + shared * offset


def make(objective, **settings):
    env = flockopt.make_env(
        SCENARIOS[objective.problem], physics="fast", obstacles=[], on_collision="continue", **settings
    )
    return env, replace(env.unwrapped.team, task="Mine", objective=objective)


def miss(objective, controller, seconds=5, gains=None, **settings):
    """The largest distance of a drone from scipy's optimum at the end of a flight, in m."""
    env, team = make(objective, **settings)
    policy = flockopt.make_controller(controller, team, safety=False, **gains or {})
    obs = env.reset(seed=3)[0]
    for _ in range(round(seconds / team.dt)):
        obs = env.step(policy(obs))[0]
    return np.linalg.norm(obs["position"][:, :2] - scipy_places(objective, obs, team), axis=1).max()


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["admm", "gradient-tracking", "finite-time", "central"])
def test_a_robust_cost_is_flown_to_a_centimetre(name):
    assert miss(Objective(robust), name) < 0.01


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["gradient-tracking", "barrier"])
def test_default_gains_follow_the_unit_of_the_cost(name):
    assert miss(Objective(lambda target: robust(target, unit=1e4)), name, arrange="formation") < 0.01


@pytest.mark.parametrize(
    ("problem", "shape", "limits", "name"),
    [
        ("consensus", oval, left_of_target, "admm"),
        pytest.param("consensus", oval, left_of_target, "adaptive-barrier", marks=pytest.mark.long),
        ("consensus", squared, lambda row: [], Extra),
        ("coupled", robust, left_of_target, "graph-qp"),
        ("allocation", robust, lambda row: [], "allocation"),
        pytest.param("allocation", oval, left_of_target, "admm", marks=pytest.mark.long),
    ],
)
def test_each_kind_of_problem_is_flown(problem, shape, limits, name):
    assert miss(Objective(shape, problem, limits), name, seconds=7) < 0.02


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("name", ["admm", "barrier"])
def test_a_curved_constraint_that_binds_is_not_taken_for_a_moving_one(name):
    tethered = Objective(squared, limits=lambda row: [optim.Ball([-1.0, -1.0], 0.5)])
    assert miss(tethered, name, seconds=4, rounds=3, arrange="formation") < 0.01


def test_projection_flies_a_cost_with_kinks():
    """A subgradient chatters at a kink, so the miss is a mean. The optimum without the kinks lies far outside it."""
    env, team = make(Objective(kinked))
    policy = flockopt.make_controller("projection", team, safety=False)
    obs, misses = env.reset(seed=3)[0], []
    for step in range(480):
        obs = env.step(policy(obs))[0]
        if step > 150 and step % 24 == 0:
            optima = [scipy_places(Objective(shape), obs, team) for shape in (kinked, squared)]
            misses.append([np.linalg.norm(obs["position"][:, :2] - places, axis=1).max() for places in optima])
    with_kinks, without = np.mean(misses, axis=0)
    assert with_kinks < 0.03 < without / 2


def test_an_error_in_a_cost_names_the_hook_the_drone_and_the_time():
    class Failing(Objective):
        def cost(self, row):
            return lambda x: {}["key"] if row["time"] > 0.49 and row["link_id"][0] == 1 else x @ x

    with pytest.raises(flockopt.FlockoptError, match=r"Failing.cost failed for drone 0 at t = 0.500 s: KeyError"):
        miss(Failing(None), "gradient-tracking")


@pytest.mark.parametrize(
    ("name", "reason"),
    [("finite-time", "private inequalities"), (Extra, "private inequalities"), ("allocation", "is a consensus")],
)
def test_a_method_that_cannot_take_the_problem_says_why(name, reason):
    with pytest.raises(flockopt.PairingError, match=reason):
        flockopt.make_controller(name, make(Objective(squared, limits=left_of_target))[1])


def test_a_constraint_that_appears_in_flight_is_not_ignored():
    late = Objective(squared, limits=lambda row: left_of_target(row) if np.all(row["time"] > 0.1) else [])
    with pytest.raises(flockopt.PairingError, match="private inequalities"):
        miss(late, "finite-time")
    assert miss(late, "admm") < 0.02


@pytest.mark.thinned
@pytest.mark.parametrize("problem", SCENARIOS)
@pytest.mark.parametrize(("shape", "limits"), [(oval, left_of_target), (robust, lambda row: []), (robust, near_target)])
def test_the_central_optimum_is_scipys_from_any_guess(problem, shape, limits):
    objective = Objective(shape, problem, limits)
    env, team = make(objective)
    worlds = [{key: array.copy() for key, array in env.reset(seed=seed)[0].items()} for seed in (1, 2)]
    rows = {key: np.concatenate([obs[key] for obs in worlds]) for key in worlds[0]}
    if problem == "allocation":  # a demand that the limits can meet
        rows["demand"] = rows["target_center"] - np.float32(0.1)
        worlds[0]["demand"], worlds[1]["demand"] = np.split(rows["demand"], 2)
    expected = np.concatenate([scipy_places(objective, obs, team) for obs in worlds])
    solver = StatedOptimum(objective, team.num_drones, 2, team.cohesion)
    for guess in (expected + 0.01, expected + 30):
        assert solver.places(rows, guess) == pytest.approx(expected, abs=1e-4)


def all_rows(worlds=3):
    obs = FlockVectorEnv(worlds, "open", threads=1).reset(seed=0)[0]
    return {key: array.reshape(-1, *array.shape[2:]) for key, array in obs.items()}


def test_a_cost_that_is_written_for_many_rows_is_called_once_for_all():
    calls = []
    statement = Statement(Objective(lambda target: calls.append(target.ndim) or oval(target)), 2)
    rows = all_rows()
    local = statement.local(rows)
    assert sorted(calls) == [1, 2]
    assert local.center == pytest.approx(rows["target_center"][:, :2])


def test_a_cost_that_mixes_rows_when_given_many_is_called_row_by_row():
    rows = all_rows()
    local = Statement(Objective(lambda target: squared(target / np.linalg.norm(target))), 2).local(rows)
    assert isinstance(local, QuadraticLocal)
    assert np.linalg.norm(local.center, axis=1) == pytest.approx(1)


def test_each_world_reads_its_cost_at_its_own_time():
    rows = all_rows()
    rows["time"] = np.repeat(np.float32([1, 0, 5]), 5)
    local = Statement(Objective(lambda target: lambda x, t: np.sum((x - t) ** 4)), 2).local(rows)
    assert local.gradient(np.zeros((15, 2)))[:, 0] == pytest.approx(-4 * rows["time"] ** 3, abs=1e-5)
