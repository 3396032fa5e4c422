"""The streams of training as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from flockopt.arrays import Array
from flockopt.bench.training.streams import Streams, Transition
from flockopt.envs import Scenario, load_scenario
from flockopt.envs.batch.worlds import Worlds
from flockopt.envs.options import checked_options
from flockopt.errors import InputError

_TRAINING_SEEDS = 0x7261696E  # a spawn key, so no training episode equals one from `reset(seed=...)`


class DroneVecEnv(VecEnv):
    """The drones of all `parts`, one after the other. Episodes end by time, or when their task ends them.

    Attributes:
        stagger: whether the first episodes after a `reset` are cut short at random.
        make_worlds: builds the worlds of a scenario that `set_attr` has changed.
    """

    make_worlds: Callable[[Scenario], Worlds]

    def __init__(self, parts: Sequence[Streams], observation_space: spaces.Box, actions: int = 3) -> None:
        self.parts = parts
        self.stagger = False
        self.render_mode = None
        self._splits = np.cumsum([part.rows for part in parts])
        self._part_of = np.repeat(np.arange(len(parts)), [part.rows for part in parts])
        self._settings: list[dict[str, Any]] = [{} for _ in parts]
        self._episode_options: dict[str, Any] = {}
        self._rng = _generator(None)
        self._began: float | None = None
        super().__init__(int(self._splits[-1]), observation_space, spaces.Box(-1.0, 1.0, (actions,), np.float32))

    @property
    def team(self) -> Any:
        return self.parts[0].worlds.team

    def seed(self, seed: int | Sequence[int] | None = None) -> list[Any]:
        """Draw the episodes from the next `reset` on from this seed."""
        self._rng = _generator(seed)
        return [seed] * self.num_envs

    def set_options(self, options: Any = None) -> None:
        """Give `start` or `targets` to the episodes of the next `reset`, as in a vector environment's `reset`."""
        self._episode_options = checked_options(options)

    def reset(self) -> Array:
        options, self._episode_options = self._episode_options, {}
        rows = np.concatenate([part.reset(self._rng, self.stagger, options) for part in self.parts])
        self._began = time.monotonic()
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)
        return rows

    def step_async(self, actions: Array) -> None:
        actions = np.asarray(actions, float)
        shape = (self.num_envs, *(self.action_space.shape or ()))
        if self._began is None:
            raise InputError("call reset() before step()")
        if actions.shape != shape:
            raise InputError(f"the actions have shape {actions.shape}, not {shape}: one for each drone")
        if not np.isfinite(actions).all():
            raise InputError(f"the action of stream {np.argwhere(~np.isfinite(actions))[0, 0]} is NaN or infinite")
        self._actions = np.split(actions, self._splits[:-1])

    def step_wait(self) -> tuple[Array, Array, Array, list[dict]]:
        steps = [part.step(action) for part, action in zip(self.parts, self._actions, strict=True)]
        step = self.last_transition = Transition(*map(np.concatenate, zip(*steps, strict=True)))
        self._returns += step.reward
        self._lengths += 1
        infos: list[dict] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(step.ended):
            truncated = not step.terminated[row]
            infos[row] = {"terminal_observation": step.last_observation[row], "TimeLimit.truncated": truncated}
            if step.success[row] >= 0:  # an episode that was cut short has no verdict, and no return to compare
                seconds = time.monotonic() - (self._began or 0.0)
                infos[row]["is_success"] = bool(step.success[row])
                infos[row]["episode"] = {"r": float(self._returns[row]), "l": int(self._lengths[row]), "t": seconds}
        self._returns[step.ended] = self._lengths[step.ended] = 0
        return step.observation, step.reward.astype(np.float32), step.ended, infos

    def close(self) -> None:
        for part in self.parts:
            part.worlds.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """For each stream: a setting that `set_attr` has given, its `scenario` or `team`, or an attribute of this."""
        known = [
            settings | {"scenario": part.worlds.scenario, "team": part.worlds.team}
            for part, settings in zip(self.parts, self._settings, strict=True)
        ]
        parts = self._part_of[list(self._get_indices(indices))]
        return [known[k][attr_name] if attr_name in known[k] else getattr(self, attr_name) for k in parts]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Change a setting of the scenarios, as an override does. The next step truncates their running episodes."""
        streams = np.unique(np.arange(self.num_envs)[list(self._get_indices(indices))])
        chosen = np.unique(self._part_of[streams]).tolist()
        if len(streams) != sum(self.parts[k].rows for k in chosen):
            raise InputError("a setting holds for all streams of a scenario: give all their indices, or none")
        successors = {}
        for k in chosen:  # all are built first, so that a refusal changes nothing
            part = self.parts[k]
            scenario = (part.successor or part.worlds).scenario
            successors[k] = self.make_worlds(load_scenario(scenario, **{attr_name: value}))
            part.check(successors[k])
        for k, worlds in successors.items():
            self.parts[k].successor = worlds
            self._settings[k][attr_name] = value

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("the streams are rows of one simulation, and have no methods; use set_attr")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _generator(seed: int | Sequence[int] | None) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TRAINING_SEEDS,)))
