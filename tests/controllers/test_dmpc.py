"""Distributed model predictive control: its model, its solver, and flights with no filter."""

import daqp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import measure, scenario

import flockopt
from flockopt.controllers.predictive import solver
from flockopt.controllers.predictive.model import make_model
from flockopt.kernel import kernel

TEAM = flockopt.Team(task="navigate", num_drones=1, edges=(), planar=False)
STEPS, STEP, DISCOUNT, WEIGHT = 5, 0.2, 0.8, 3.0
BAD_LINKS = {"loss": 0.3, "delay": 0.1}


class Ram(flockopt.Controller):
    """Flies every drone at full speed at the point (0, 0, 1)."""

    def command(self, obs):
        return 100 * (np.array([0, 0, 1]) - obs["position"])


def fly(source, **keys):
    return measure(source, "dmpc", safety=False, **keys)


def integrated_outputs(turn_lag):
    """Commands, positions and efforts along one axis as linear functions of the commands, by numerical integration."""
    outputs = np.zeros((3, STEPS, STEPS))
    for pulse, commands in enumerate(np.eye(STEPS)):
        state = np.zeros(3)
        for k, u in enumerate(commands):
            outputs[0, k, pulse], outputs[2, k, pulse] = u, u - state[1]

            def rates(_, x, u=u):
                return x[1], x[2], ((u - x[1]) / TEAM.lag - x[2]) / turn_lag

            state = solve_ivp(rates, (0, STEP), state, rtol=1e-9, atol=1e-11).y[:, -1]
            outputs[1, k, pulse] = state[0]
    return outputs.reshape(-1, STEPS)


def test_a_plan_is_the_optimum_that_a_general_solver_finds():
    compliance, rng = make_model(TEAM, STEPS, STEP, DISCOUNT, WEIGHT).compliance, np.random.default_rng(0)
    outputs = np.zeros((3 * STEPS, 3, 3 * STEPS))  # output, axis, variable
    for axis, turn_lag in enumerate((TEAM.tilt_lag, TEAM.tilt_lag, TEAM.motor_lag)):
        outputs[:, axis, axis * STEPS : (axis + 1) * STEPS] = integrated_outputs(turn_lag)
    weights = np.concatenate([DISCOUNT ** np.arange(STEPS) * weight for weight in (1, WEIGHT, 0)])
    hessian = np.einsum("o,oai,oaj->ij", weights, outputs, outputs)
    solve = kernel(solver.solve)
    for count in range(1, 60, 2):
        programme = solver.make_programme(np.full(3 * STEPS, np.inf), np.ones(3 * STEPS), count)
        programme.free[:], limits = rng.normal(0, 0.3, (3 * STEPS, 3)), programme.constraints[:count]
        limits["output"], limits["normal"] = rng.integers(0, 3 * STEPS, count), rng.normal(size=(count, 3))
        limits["bound"], limits["softness"] = rng.uniform(-0.1, 0.5, count), 10 ** rng.uniform(-4, -1, count)
        assert solve(compliance, programme, count)
        rows = np.einsum("ca,cai->ci", limits["normal"], outputs[limits["output"]])
        spare = limits["bound"] - (limits["normal"] * programme.free[limits["output"]]).sum(axis=1)
        whole = np.eye(3 * STEPS + count)  # with a scaled slack for each constraint
        whole[: 3 * STEPS, : 3 * STEPS] = hessian
        rows = np.hstack([rows, -np.diag(np.sqrt(limits["softness"]))])
        change, _, status, _ = daqp.solve(whole, np.zeros(len(whole)), rows, spare)
        assert status == 1
        assert programme.outputs == pytest.approx(programme.free + outputs @ change[: 3 * STEPS], abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"latency": 0.125}, {"airframe": "ideal"}])
def test_a_published_plan_foretells_the_flight(keys):
    env = flockopt.make_env(scenario([[0, 0]], [[9, 3]]), physics="fast", **keys)
    policy, obs = flockopt.make_controller("dmpc", env, safety=False, step_time=0.25), env.reset(seed=0)[0]
    flown = []
    for step in range(90):
        flown.append(obs["position"][0])
        obs = env.step(policy(obs))[0]
        if step == 12:
            plan = policy.plans[0]
    first = 12 + round(48 * keys.get("latency", 0))
    assert np.linalg.norm(plan[-1] - plan[0]) > 1
    assert plan[:4] == pytest.approx(np.array(flown[first::12][:4]), abs=0.04)


def test_in_open_air_it_tracks_as_its_optimizer_does():
    metrics = fly(scenario([[0, 0], [1, 0]], task="track", targets=[{"pattern": "flock", "turn": 0.15}], duration=15))
    assert metrics["success"] and metrics["slot_error"] < 0.001


@pytest.mark.parametrize(
    "keys",
    [{}, {"loss": 1.0}, {"latency": 0.125}, {"preset": "lighthouse"}, {"max_speed": 3, "sensing_range": 4}],
    ids=str,
)
def test_a_team_told_to_ram_one_point_touches_nothing(keys):
    metrics = fly("swap", num_drones=12, obstacles=[], duration=5, optimizer=Ram, **keys)
    assert metrics["collisions"] == 0
    assert metrics["min_clearance"] < 0.15


@pytest.mark.parametrize(
    "obstacle",
    [
        {"shape": "box", "center": [0, 0], "size": [0.1, 3]},
        {"shape": "sphere", "radius": 0.3, "waypoints": [[0, 0, 0], [6, -3.6, 0]]},
    ],
    ids=["wall", "oncoming ball"],
)
def test_a_drone_told_to_ram_an_obstacle_keeps_its_margin(obstacle):
    metrics = fly(scenario([[-2, 0]], obstacles=[obstacle], duration=6), optimizer=Ram, margin=0.05)
    assert 0.04 < metrics["min_clearance"] < 0.4


def test_it_stays_inside_the_geofence_and_can_take_off_and_land():
    fenced = scenario([[-2, -2, 2.5]], drones={"planar": False}, conditions={"geofence": [[-3, -3, 2], [-1, -1, 3]]})
    rollout = flockopt.fly(fenced, "dmpc", physics="fast", safety=False, optimizer=Ram, duration=5)
    assert not rollout.contacts
    assert rollout["position"][-1, 0] == pytest.approx([-1.093, -1.093, 2.093], abs=0.01)
    assert fly(scenario([[0, 0, 0], [1, 0, 1]], [[1, 0, 1], [0, 1, 0]], drones={"planar": False}, duration=10))[
        "success"
    ]


@pytest.mark.parametrize("name", ["escort", "payload"])
def test_it_flies_the_other_tasks(name):
    metrics = fly(name, duration=10, obstacles=[])
    assert metrics["success"] and metrics["final_error"] < 0.03


def test_it_gets_through_a_door_on_bad_links():
    assert fly("doorway", num_drones=6, duration=20, **BAD_LINKS)["success"]


def test_a_neighbours_plan_makes_a_drone_give_way_before_it_can_sense_that_neighbour():
    def strays_unsensed(**keys):
        env = flockopt.make_env(scenario([[-2, 0], [2, 0.05]], [[2, 0], [-2, 0.05]]), physics="fast", **keys)
        policy, obs, stray = flockopt.make_controller("dmpc", env, safety=False), env.reset(seed=0)[0], 0.0
        while not obs["neighbor_mask"].any():
            action = policy(obs)
            obs, stray = env.step(action)[0], abs(action[0, 1])
        return stray

    assert strays_unsensed(loss=1.0) < 1e-3 < 0.01 < strays_unsensed()


def test_plans_are_counted_and_fit_the_bandwidth():
    hovering = fly(scenario([[0, 0], [2, 0], [0, 2]], duration=2))
    assert (hovering["messages_per_second"], hovering["floats_per_second"]) == pytest.approx((2 * 12, 2 * 12 * 16))
    for bandwidth in (1500, 6000):
        env = flockopt.make_env("open", physics="fast", bandwidth=bandwidth)
        policy, obs = flockopt.make_controller("dmpc", env, safety=False), env.reset(seed=0)[0]
        for _ in range(288):
            obs = env.step(policy(obs))[0]
        # A plan is one broadcast to both neighbours, whereas ADMM sends each its own message.
        sent = 4 * (policy.optimizer.traffic.floats + (policy.traffic.floats - policy.guide.traffic.floats) / 2)
        assert 0.9 < sent / policy.team.controller_bandwidth <= 1.01
    assert fly("swap", duration=1, silent=True)["floats_per_second"] == 0


@pytest.mark.parametrize("gains", [{"steps": 0}, {"steps": 2.5}, {"discount": 2}, {"optimizer": "dmpc"}])
def test_bad_gains_are_refused(gains):
    with pytest.raises(flockopt.InputError, match=next(iter(gains))):
        flockopt.make_controller("dmpc", TEAM, **gains)


@pytest.mark.parametrize(
    ("name", "planner", "routed"),
    [("dmpc", None, True), ("dmpc", False, False), ("orca", None, False), ("orca", True, True)],
)
def test_the_planner_goes_inside_where_it_is_wanted(name, planner, routed):
    world = scenario(
        [[-1.5, 0]], [[1.5, 0]], obstacles=[{"shape": "box", "center": [0, 0], "size": [0.2, 2]}], duration=12
    )
    metrics = flockopt.fly(world, name, physics="fast", safety=False, planner=planner).metrics
    assert (metrics["success"], metrics["collisions"]) == (routed, 0)
