"""Flying a scenario with an agent for each drone, in one process and over a network of the test's choosing."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

import flockopt

STEP = 1 / 48


class Air:
    """Broadcasts each packet to every drone. It may lose one, and delay one by up to `jitter` further steps."""

    def __init__(self, loss=0.0, jitter=0, seed=0):
        self.loss = loss
        self.jitter = jitter
        self.rng = np.random.default_rng(seed)
        self.in_transit = defaultdict(list)

    def send(self, step, packet, drones):
        for drone in range(drones):
            if self.rng.random() >= self.loss:
                self.in_transit[step + 1 + self.rng.integers(self.jitter + 1), drone].append(packet)

    def deliver(self, step, drone):
        packets = self.in_transit.pop((step, drone), [])
        self.rng.shuffle(packets)
        return packets


class Flown(NamedTuple):
    position: np.ndarray
    error: np.ndarray
    success: bool
    collisions: int
    agents: list


def row_of(obs, drone, links=False):
    return {key: value[drone] for key, value in obs.items() if links or not key.startswith("link_")}


def fly_agents(scenario, controller, air=None, seed=0, links=False, meddle=None, gains=None, **settings):
    """`meddle(step, agents)` may replace agents. One that is None is dead, and its drone hovers."""
    env = flockopt.envs.FlockEnv(scenario, physics="fast", **settings)
    air, count = air or Air(), env.team.num_drones
    agents = [flockopt.make_agent(controller, env.team, drone, **gains or {}) for drone in range(count)]
    for agent in agents:
        agent.reset(seed=seed)
    obs, info = env.reset(seed=seed)
    positions, errors = [], []
    while "is_success" not in info:
        step, velocity = len(errors), np.zeros(env.action_space.shape)
        if meddle:
            meddle(step, agents)
        for drone, agent in enumerate(agents):
            arrived = air.deliver(step, drone)
            if agent:
                velocity[drone], packet = agent.step(row_of(obs, drone, links), arrived)
                air.send(step, packet, count)
        velocity[:, :3] /= env.team.drones.max_speed[:, None]
        velocity[:, 3:] /= env.team.max_yaw_rate
        obs, _, _, _, info = env.step(velocity)
        positions.append(env.state.position)
        errors.append(info.get("slot_error", np.nan))
    return Flown(np.array(positions), np.array(errors), info["is_success"], info["collisions"], agents)


def settled_error(flown):
    """As the metric `slot_error`: the RMS over the last two thirds."""
    return float(np.sqrt(np.mean(flown.error[len(flown.error) // 3 :] ** 2)))
