"""A list of controllers, which is repeated along the team."""

import numpy as np
import pytest
from agents_support import STEP, fly_agents
from support import scenario

import flockopt
from flockopt.envs import FlockVectorEnv

ROW = [[0, k, 1] for k in range(4)]


class Left(flockopt.DroneController):
    """Flies at a tenth of the sum of what it hears."""

    side = -1.0

    def start(self, obs):
        self.heard = 0.0

    def send(self, obs):
        return [self.side * (1 + self.index)]

    def receive(self, obs, inbox):
        self.heard = sum(message[0] for message in inbox.values())

    def command(self, obs):
        return [self.heard / 10, obs["link_mask"].sum() / 10, 0]


class Right(Left):
    side = 1.0


def test_a_drone_hears_all_beacons_and_the_messages_of_its_own_controller():
    source = scenario(ROW, network={"graph": "complete"}, duration=0.25)
    action = flockopt.fly(source, [Left, Right], physics="fast", safety=False)["action"][-1]
    np.testing.assert_allclose(action[:, :2], [[-0.3, 0.3], [0.4, 0.3], [-0.1, 0.3], [0.2, 0.3]], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "controllers"), [("doorway", ["dmpc", "orca"]), ("doorway", ["direct", Right]), ("open", "dmpc+orca")]
)
def test_agents_fly_as_the_batch_does(name, controllers):
    keys = {"num_drones": 4, "duration": 1, "rounds": 1, "delay": STEP, "max_speed": [1, 0.5]}
    agents = fly_agents(name, controllers, links=True, **keys)
    batch = flockopt.fly(name, controllers, physics="fast", **keys)
    np.testing.assert_allclose(agents.position, batch["position"], atol=1e-4)
    assert all(agent.counts.accepted and not agent.counts.foreign for agent in agents.agents)


def test_controllers_with_one_optimizer_solve_the_task_together_and_others_are_warned():
    flight = flockopt.fly("open", ["dmpc", "orca"], physics="fast", duration=3)
    np.testing.assert_allclose(flight["goal"][-1], flight["optimal_position"][-1], atol=0.02)
    with pytest.warns(UserWarning, match="each group of drones solves the task alone"):
        flockopt.make_controller(["admm", "barrier"], flockopt.make_env("open", physics="fast"))


def test_a_world_flies_the_same_in_a_batch():
    envs = FlockVectorEnv(3, "swap", num_drones=4, threads=2, loss=0.2)
    policy = flockopt.make_controller(["dmpc", "orca"], envs)
    obs, _ = envs.reset(seed=0)
    policy.reset(seed=0)
    for _ in range(48):
        obs, *_ = envs.step(policy(obs))
    alone = flockopt.fly("swap", "dmpc+orca", seed=2, physics="fast", num_drones=4, loss=0.2, duration=1)
    np.testing.assert_allclose(envs.state.position[2], alone["position"][-1], atol=1e-6)
    assert alone.settings["controller"] == "dmpc+orca" and alone.metrics["bytes_per_second"] > 0


def test_a_gain_goes_to_the_controllers_that_have_it():
    env = flockopt.make_env("swap", physics="fast", controller=["dmpc", "orca"])
    dmpc, orca = flockopt.make_controller(env.unwrapped.scenario.controller, env, False, steps=4, margin=0.05).members
    assert (dmpc.gains["steps"], dmpc.gains["margin"], orca.gains["margin"]) == (4, 0.05, 0.05)
    for names, gains, complaint in [
        ("dmpc+orca", {"stpes": 4}, "steps"),
        ([], {}, "at least one"),
        ("dmpc+", {}, "''"),
    ]:
        with pytest.raises(flockopt.InputError, match=complaint):
            flockopt.make_controller(names, env, **gains)


def test_small_drones_take_a_door_that_large_ones_go_round():
    wall = [{"shape": "box", "center": [0, side * 0.85, 1], "size": [0.1, 1.3, 4]} for side in (-1, 1)]
    rows = (-0.3, 0.3, -0.9, 0.9)
    drones = {"radius": [0.063, 0.063, 0.25, 0.25], "max_speed": [1.2, 0.8, 0.8, 1.2]}
    source = scenario([[-1.5, y, 1] for y in rows], [[1.5, y, 1] for y in rows], drones=drones, obstacles=wall)
    flight = flockopt.fly(source, ["dmpc", "orca"], physics="fast", duration=16)
    crossing = flight["position"][np.abs(flight["position"][..., 0]).argmin(axis=0), np.arange(4), 1]
    assert flight.metrics["success"]
    assert (np.abs(crossing[:2]) < 0.2).all() and (np.abs(crossing[2:]) > 1.5).all()
