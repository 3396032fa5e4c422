"""The PettingZoo face: one agent a drone."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from flockopt.arrays import Array, Observation
from flockopt.envs._env import FlockEnv
from flockopt.envs.batch.worlds import checked_action
from flockopt.errors import InputError


class FlockParallelEnv(ParallelEnv):
    """Agent `drone_i` sees row i of the observation and earns its own reward. All end together."""

    def __init__(self, env: FlockEnv) -> None:
        self.env = env
        self.team = env.team
        self.render_mode = env.render_mode
        self.metadata = {**env.metadata, "name": "flockopt_v0", "is_parallelizable": True}
        self.possible_agents = [f"drone_{i}" for i in range(env.team.num_drones)]
        self.agents: list[str] = []
        boxes = env._worlds.format.space.items()
        self.observation_spaces = {
            agent: gym.spaces.Dict(
                {key: gym.spaces.Box(_row(box.low, 0), _row(box.high, 0), dtype=box.dtype) for key, box in boxes}
            )
            for agent in self.possible_agents
        }
        self._shape = self.env._worlds.action.shape[1:]
        self.action_spaces = {
            agent: gym.spaces.Box(-1.0, 1.0, self._shape[1:], np.float32) for agent in self.possible_agents
        }
        self.state_space = gym.spaces.Box(-np.inf, np.inf, self.state().shape, np.float32)

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], dict[str, dict[str, Any]]]:
        if isinstance(options, dict):  # PettingZoo's own API test passes {"options": 1}, and must not be refused
            options = {key: value for key, value in options.items() if (key, type(value)) != ("options", int)}
        observation, info = self.env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._split(observation, info)

    def step(self, actions: dict[str, Array]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise InputError("the episode is over or has not begun; call reset()")
        if set(actions) != set(self.agents):
            raise InputError(f"give one action for each agent; check {sorted(set(actions) ^ set(self.agents))}")
        action = checked_action([actions[agent] for agent in self.agents], self._shape, self.env.team.action)
        observation, _, terminated, truncated, info = self.env.step(action)
        observations, infos = self._split(observation, info)
        rewards = {agent: sum(infos[agent]["reward_terms"].values()) for agent in self.agents}
        endings = dict.fromkeys(self.agents, terminated), dict.fromkeys(self.agents, truncated)
        if terminated or truncated:
            self.agents = []
        return observations, rewards, *endings, infos

    def state(self) -> Array:
        """Positions and velocities of the drones and targets, then the obstacles' positions, flattened."""
        s = self.env.state
        parts = (s.position, s.velocity, s.target_position, s.target_velocity, s.obstacle_position)
        return np.concatenate(parts, dtype=np.float32).ravel()

    def set_target(self, k: int, position: ArrayLike, velocity: ArrayLike | None = None) -> None:
        """Move target `k` to `position`, in metres, as `FlockEnv.set_target` does."""
        self.env.set_target(k, position, velocity)

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _split(self, observation: Observation, info: Any) -> tuple[dict, dict]:
        earned = self.env._worlds.earned
        names = self.env._worlds.reward_names if earned is None else ("own",)
        terms = (self.env._worlds.episode.terms[0] if earned is None else earned.T).tolist()
        observations = {a: {key: _row(rows, i) for key, rows in observation.items()} for i, a in enumerate(self.agents)}
        infos = {
            agent: info.numeric(dict(zip(names, own, strict=True)))
            for agent, own in zip(self.agents, terms, strict=True)
        }
        return observations, infos


def _row(rows: Array, i: int) -> Array:
    """Row i, with a scalar as an array of one, which is what multi-agent libraries expect."""
    return np.array(rows[i], ndmin=1)
