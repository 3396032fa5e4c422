"""The actions `velocity-yaw`, `attitude` and `rotors`, and the controllers that give or refuse them."""

import runpy

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ROOT, hold, scenario

import flockopt
from flockopt.envs import FlockVectorEnv

AUTOPILOTS = pytest.mark.parametrize("autopilot", ["geometric", "firmware"])
HOVER = 2 * 0.0319 * 9.81 / (4 * 0.12) - 1


def aloft(action, physics="fast", starts=((0, 0, 50),), **keys):
    env = flockopt.make_env(scenario(starts, drones={"planar": False}), physics=physics, action=action, **keys)
    env.reset(seed=0)
    return env.unwrapped


@AUTOPILOTS
def test_the_fourth_column_turns_a_drone_and_leaves_its_velocity_in_the_worlds_frame(autopilot):
    env = aloft("velocity-yaw", autopilot=autopilot)
    obs, _ = hold(env, [0.5, 0, 0, 0.5], 120)
    assert obs in env.observation_space
    assert obs["angular_velocity"][0, 2] == pytest.approx(np.pi / 2, rel=0.05)
    assert obs["velocity"][0] == pytest.approx([0.5, 0, 0], abs=0.03)
    obs, _ = hold(env, [0, 0, 0, 0], 192)
    assert obs["yaw"][0] == pytest.approx(1.25 * np.pi - 2 * np.pi, abs=0.1)  # the firmware's integral unwinds slowly
    assert obs["yaw"][0] == pytest.approx(Rotation.from_quat(obs["orientation"][0]).as_euler("ZYX")[0], abs=1e-5)


def test_the_default_action_has_three_columns_and_no_attitude():
    assert "yaw" not in aloft("velocity").observation_space.spaces
    with pytest.raises(flockopt.InputError, match="roll, pitch, yaw rate, thrust"):
        aloft("attitude").step(np.zeros((1, 3)))


@AUTOPILOTS
def test_an_attitude_is_reached_whatever_the_heading(autopilot):
    env = aloft("attitude", autopilot=autopilot)
    hold(env, [0, 0, 0.5, HOVER], 48)
    before = hold(env, [0.2, -0.4, 0, 0.5], 143)[0]
    obs = hold(env, [0.2, -0.4, 0, 0.5], 1)[0]
    body = Rotation.from_quat(obs["orientation"][0])
    assert body.as_euler("ZYX", degrees=True) == pytest.approx([90, -18, 9], abs=3 if autopilot == "firmware" else 1)
    thrust = body.apply([0, 0, 0.75 * 4 * 0.12 / 0.0319])
    assert 48 * (obs["velocity"] - before["velocity"])[0] == pytest.approx(thrust - [0, 0, 9.81], abs=0.02)


@pytest.mark.parametrize(("rotor", "signs"), [(0, (1, -1, 1)), (1, (1, 1, -1)), (2, (-1, 1, 1)), (3, (-1, -1, -1))])
def test_a_rotor_pushes_as_its_place_lag_and_thrust_say(rotor, signs):
    obs, _ = hold(aloft("rotors"), HOVER + 0.01 * np.eye(4)[rotor], 6)
    impulse = 0.005 * 0.12 * (0.125 - 0.072 * (1 - np.exp(-0.125 / 0.072)))
    inertia = np.array([1.4e-5, 1.4e-5, 2.17e-5]) * 0.0319 / 0.027
    assert obs["angular_velocity"][0] == pytest.approx(
        impulse * np.multiply(signs, [0.028, 0.028, 0.0251]) / inertia, rel=0.04
    )
    assert obs["velocity"][0, 2] == pytest.approx(impulse / 0.0319, rel=0.06)


@AUTOPILOTS
@pytest.mark.parametrize("action", ["velocity-yaw", "attitude", "rotors"])
def test_the_engines_agree(action, autopilot):
    keys = {"autopilot": autopilot, "airframe": ["cf21", "cf21-brushless"], "latency": 0.03, "variation": 0.05}
    ends = []
    for physics in ("fast", "pybullet"):
        env = aloft(action, physics, [[0, 0, 50], [9, 0, 50], [0, 9, 50]], drag=True, **keys)
        for columns in np.random.default_rng(0).uniform(-0.3, 0.3, (30, 3, 4)):
            env.step(columns)
        ends.append(np.hstack([env.state.position, env.state.angular_velocity]))
    assert np.abs(ends[0] - ends[1]).max() < 1e-6 < 0.1 < np.abs(ends[0][:, 3:]).max()


def test_a_drone_that_tumbles_stays_finite_and_inside_the_observation_space():
    env = aloft("rotors", on_collision="continue")
    obs, info = hold(env, [1, 1, -1, 0], 600)
    assert obs in env.observation_space and info["collisions"]


@pytest.mark.parametrize("action", ["attitude", "rotors"])
def test_a_drone_hovers_until_its_first_command_arrives_and_when_it_drops_out(action):
    assert np.abs(hold(aloft(action, latency=0.1), -1, 4)[0]["velocity"]).max() < 1e-9
    env = aloft(action, starts=[[0, 0, 50], [1, 0, 50]], outages=[{"drone": 1, "start": 0.1}])
    heights = hold(env, [0, 0, 0, -1] if action == "attitude" else -1, 96)[0]["position"][:, 2]
    assert heights[0] < 35 and heights[1] == pytest.approx(50, abs=0.05)


def test_rotors_take_off_from_the_floor_and_every_face_takes_four_columns():
    source = scenario([[0, 0, 0]], [[0, 0, 1]], drones={"action": "rotors"})
    envs = FlockVectorEnv(2, source)
    envs.reset(seed=0)
    for _ in range(48):
        obs, *_, info = envs.step(np.repeat([0.0, 0.6], 4).reshape(2, 1, 4))
    assert obs["position"][0, 0, 2] < 0.07 and obs["position"][1, 0, 2] > 0.5 and not info["collisions"].any()
    parallel = flockopt.parallel_env(source, physics="fast")
    parallel.reset(seed=0)
    parallel.step({agent: parallel.action_space(agent).sample() for agent in parallel.agents})


class Turner(flockopt.DroneController):
    def command(self, obs):
        return [0.2, 0, 0, 3 * (1 + self.index - obs["yaw"])]


class Climber(flockopt.DroneController):
    action_kinds = ("rotors",)

    def command(self, obs):
        return np.full(4, HOVER + 0.1)


def test_a_yaw_rate_passes_the_planner_and_the_filter_into_the_rollout(tmp_path):
    source = scenario([[0, 0, 1], [0, 2, 1]], drones={"action": "velocity-yaw"}, duration=4)
    flockopt.fly(source, Turner, physics="fast").save(tmp_path / "turn.npz")
    rollout = flockopt.Rollout.load(tmp_path / "turn.npz")
    assert rollout["yaw"][-1] == pytest.approx([1, 2], abs=0.01) and rollout["action"].shape == (192, 2, 4)
    assert not flockopt.fly(source, "direct", physics="fast", duration=0.2)["yaw"].any()
    env = flockopt.make_env(source, physics="fast", max_speed=[1, 0.1])
    row = {key: value[1] for key, value in env.reset(seed=0)[0].items()}
    assert flockopt.make_agent(Turner, env, 1, safety=False).step(row)[0] == pytest.approx([0.1, 0, 0, np.pi])


def test_a_controller_refuses_an_action_that_it_cannot_give():
    source = scenario([[0, 0, 1]], drones={"action": "rotors"}, duration=1)
    with pytest.raises(flockopt.PairingError, match=r"dmpc cannot fly .* not rotors"):
        flockopt.fly(source, "dmpc", physics="fast")
    with pytest.raises(flockopt.PairingError, match="not velocity"):
        flockopt.fly(source, Climber, physics="fast", action="velocity")
    with pytest.raises(flockopt.PairingError, match="safety=False"):
        flockopt.fly(source, Climber, physics="fast")
    assert flockopt.fly(source, Climber, physics="fast", safety=False)["position"][-1, 0, 2] > 1.2


def test_the_example_flies_a_circle_with_gym_pybullet_drones_pid():
    pytest.importorskip("gym_pybullet_drones.control.DSLPIDControl")
    names = runpy.run_path(ROOT / "examples/own_pid.py")
    assert max(names["errors"][144:]) < 0.05 and not names["info"]["collisions"]
