import numpy as np
import pytest
from support import hold, scenario

import flockopt
from flockopt.envs.airframe import IDEAL
from flockopt.envs.physics import autopilot
from flockopt.envs.physics.client import pybullet

ENGINES = pytest.mark.parametrize("physics", ["pybullet", "fast"])
DT = 1 / 240


def started(source, physics="fast", **keys):
    env = flockopt.make_env(source, physics=physics, **keys).unwrapped
    env.reset(seed=0)
    return env


def alone(physics="fast", height=2.0, **keys):
    return started(scenario([[0, 0, height]], drones={"planar": False}), physics, **keys)


def push(env, wrench, steps=1):
    """Step the bare rigid body, with the rotors out of the loop."""
    env._worlds.sim.wrench[0, 0] = wrench
    for _ in range(steps):
        env._worlds.engine.integrate(0)
    return env.state


@ENGINES
def test_hovers_in_place(physics):
    env = alone(physics)
    hold(env, [0, 0, 0], 240)
    assert np.allclose(env.state.position, [0, 0, 2], atol=1e-6)
    assert env._worlds.sim.thrust.sum() == pytest.approx(0.0319 * 9.81)


@ENGINES
def test_falls_at_g_without_damping(physics):
    assert push(alone(physics, 50), np.zeros(6), 480).velocity[0] == pytest.approx([0, 0, -2 * 9.81])


@ENGINES
@pytest.mark.parametrize(("axis", "inertia"), [(0, 1.4e-5), (1, 1.4e-5), (2, 2.17e-5)])
def test_mass_and_inertia_are_as_specified(physics, axis, inertia):
    state = push(alone(physics, airframe="ideal"), [0.01, 0, 0, *(1e-5 * np.eye(3)[axis])])
    assert state.velocity[0, 0] == pytest.approx(0.01 / 0.027 * DT)
    assert state.angular_velocity[0] == pytest.approx(1e-5 / inertia * DT * np.eye(3)[axis])


@pytest.mark.parametrize(("rotor", "x", "y", "spin"), [(0, 1, 1, -1), (1, -1, 1, 1), (2, -1, -1, -1), (3, 1, -1, 1)])
def test_each_rotor_gives_lever_and_reaction_torque(rotor, x, y, spin):
    torque = autopilot.rotor_torque(IDEAL, tuple(0.1 * np.eye(4)[rotor]))
    lever = np.cross([0.028 * x, 0.028 * y, 0], [0, 0, 0.1])
    assert torque == pytest.approx(lever + np.array([0, 0, -spin * 0.1 * 7.94e-12 / 3.16e-10]))
    assert autopilot.rotor_thrusts(IDEAL, 0.1, torque) == pytest.approx(0.1 * np.eye(4)[rotor])


@ENGINES
@pytest.mark.parametrize("direction", [[1, 0, 0], [0, -1, 0], [0, 0, 1], [0.6, 0, -0.8]])
def test_a_command_of_one_metre_a_second_settles(physics, direction):
    env = alone(physics, 5, airframe="ideal")
    hold(env, direction, 2)
    assert np.linalg.norm(env.state.velocity) < 0.2  # motors lag and the body must tilt first
    hold(env, direction, 34)
    for _ in range(60):
        hold(env, direction, 1)
        assert np.linalg.norm(env.state.velocity - direction) < 0.05


def test_rotor_thrust_saturates_at_its_limit():
    env, thrusts = alone(max_speed=10, height=20, airframe="ideal"), []
    for step in range(60):
        hold(env, [(-1) ** (step // 10), 0, 1], 1)
        thrusts.append(env._worlds.sim.thrust.copy())
    assert np.min(thrusts) >= 0
    assert 0.85 < np.max(thrusts) / (2.25 * 0.027 * 9.81 / 4) <= 1


def test_speed_is_limited_in_norm_and_planar_flight_holds_altitude():
    env = started(scenario([[0, 0, 1]]), max_speed=2)
    hold(env, [1, 1, 1], 200)
    assert env.state.velocity[0] == pytest.approx([2**0.5, 2**0.5, 0], abs=0.01)
    assert env.state.position[0, 2] == pytest.approx(1, abs=1e-3)


@ENGINES
def test_top_speed_hit_on_a_thin_wall_counts_and_the_wall_holds(physics):
    wall = {"shape": "box", "center": [15, 0, 1], "size": [0.001, 4, 4]}
    env = started(scenario([[0, 0, 1]], obstacles=[wall]), physics, max_speed=10, on_collision="continue")
    hold(env, [1, 0, 0], 240)
    assert (env.contacts[0].drone, env.contacts[0].kind, env.contacts[0].other) == (0, "obstacle", 0)
    assert env.state.position[0, 0] < 15


@ENGINES
@pytest.mark.parametrize(("spare", "collisions"), [(-0.001, 1), (0.002, 0)])
def test_a_rotor_tip_touch_counts_and_a_near_miss_does_not(physics, spare, collisions):
    tip = np.hypot(0.028, 0.028) + 0.0231
    along, across = np.array([1, -1, 0]) / 2**0.5, np.array([1, 1, 0]) / 2**0.5  # a rotor points across
    pole = {"shape": "cylinder", "center": (along + (tip + 0.05 + spare) * across)[:2].tolist(), "radius": 0.05}
    assert hold(started(scenario([[0, 0, 1]], obstacles=[pole]), physics), along, 96)[1]["collisions"] == collisions


@ENGINES
@pytest.mark.parametrize(
    "shape",
    [
        {"shape": "cylinder", "radius": 0.2},
        {"shape": "sphere", "radius": 0.2},
        {"shape": "box", "size": [0.4, 0.4, 0.4]},
    ],
)
def test_a_moving_obstacle_hits_on_time_and_pushes(physics, shape):
    obstacle = shape | {"waypoints": [[0, -1, 0, 1], [4, 1, 0, 1]]}
    env = started(scenario([[0, 0, 1]], obstacles=[obstacle]), physics, on_collision="continue")
    hold(env, [0, 0, 0], 80)
    assert env.contacts[0].time == pytest.approx((1 - 0.2 - 0.063) / 0.5, abs=DT)
    assert env.state.position[0, 0] > 0.05


@ENGINES
def test_floor_and_drone_contacts_are_named_and_end_the_episode(physics):
    env = alone(physics, 0.5)
    assert "drone 0 hit the floor" in hold(env, [0, 0, -1], 96)[1]["first_contact"]
    env = started(scenario([[-1, 0, 1], [1, 0, 1]]), physics, airframe="ideal")
    _, info = hold(env, [[1, 0, 0], [-1, 0, 0]], 96)
    assert (info["collisions"], info["is_success"]) == (1, False)
    assert info["first_contact"].startswith("drone 0 hit drone 1 at t = 1.1")


def test_clearance_matches_bullets_own_distances():
    env = started("airspace", "pybullet", on_collision="continue")
    engine, rng, checked = env._worlds.engine, np.random.default_rng(0), 0
    policy, (observation, _) = flockopt.make_controller("direct", env), env.reset(seed=rng.integers(9).item())
    for step in range(1500):
        observation, *_ = env.step(policy(observation))
        for i in np.flatnonzero(observation["obstacle_mask"][:, 0]) if step % 20 == 0 else ():
            points = [
                p
                for (body,) in engine.scenery[0].bodies.values()
                for p in pybullet.getClosestPoints(engine.drones[0][i], body, 2.0, physicsClientId=engine.clients[0].id)
            ]
            assert observation["obstacle_distance"][i, 0] - 0.063 == pytest.approx(min(p[8] for p in points), abs=2e-3)
            checked += 1
    assert checked > 50


@pytest.mark.parametrize("name", ["forest", "airspace", "payload", "moving-obstacles"])
def test_engines_agree_under_the_same_commands(name):
    bullet, fast = started(name, "pybullet"), started(name, "fast")
    policy, (observation, _) = flockopt.make_controller("central", bullet), bullet.reset(seed=0)
    for _ in range(480):
        action = policy(observation)
        observation, *_ = bullet.step(action)
        fast.step(action)
        assert np.abs(bullet.state.position - fast.state.position).max() < 1e-6
    assert not bullet.contacts


@pytest.mark.parametrize("seed", range(6))
def test_engines_report_the_same_first_contact(seed):
    contacts = []
    for physics in ("pybullet", "fast"):
        env = flockopt.make_env("gate" if seed % 2 else "swap", physics=physics)
        observation, _ = env.reset(seed=seed)
        hold(env, [1, 0, 0] if seed % 2 else -observation["position"] / 2, 480)
        contacts.append(env.unwrapped.contacts[0])
    assert contacts[0] == contacts[1]


@pytest.mark.parametrize("keys", [{}, {"wind": [1, 0], "gust": 0.5, "ground_effect": True, "preset": "mocap"}])
def test_vector_lanes_equal_the_one_by_one_path(keys):
    fast, plain = (started("open", num_drones=70, **keys) for _ in range(2))
    for _ in range(20):
        assert fast._worlds.sim.calm[0]
        plain._worlds.sim.calm[0] = False
        for env in (fast, plain):
            hold(env, [0.6, -0.3, 0], 1)
    assert np.array_equal(fast._worlds.sim.body, plain._worlds.sim.body)


def test_wind_pushes_by_the_drag_law_and_is_then_rejected():
    env = alone(wind=[3, 0, 0], airframe="ideal")
    hold(env, [0, 0, 0], 1)
    rotor_speeds = 4 * np.sqrt(0.027 * 9.81 / 4 / 3.16e-10) * np.pi / 30
    assert env.state.velocity[0, 0] == pytest.approx(9.18e-7 * rotor_speeds * 3 / 0.027 / 48, rel=0.02)
    hold(env, [0, 0, 0], 144)
    assert np.abs(env.state.velocity).max() < 1e-3


@pytest.mark.parametrize("condition", [{"drag": True}, {"gust": 1.0}, {"ground_effect": True}])
def test_each_condition_changes_the_flight(condition):
    still, changed = alone(height=0.1), alone(height=0.1, **condition)
    for env in (still, changed):
        hold(env, [1, 0, 0], 48)
    assert np.abs(still.state.position - changed.state.position).max() > 1e-3


def test_downwash_pushes_the_lower_drone_and_is_capped():
    env = started(scenario([[0, 0, 1], [0, 0, 1.15]], drones={"planar": False}), downwash=True)
    hold(env, [0, 0, 0], 1)
    assert env.state.velocity[:, 2] == pytest.approx([-0.3 * 9.81 / 48, 0], rel=0.05, abs=1e-9)


def test_leaving_the_geofence_is_reported():
    assert "geofence" in hold(alone(geofence=[[-1, -1], [1, 1]]), [1, 0, 0], 96)[1]["first_contact"]
