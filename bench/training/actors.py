"""Stable-Baselines3 models and torch modules as functions on arrays, which hold no environment and no optimizer."""

import copy
import math
import warnings
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize, unwrap_vec_normalize

from flockopt.arrays import Array
from flockopt.bench.training.spaces import CompactSpace, layout_of
from flockopt.controllers.learned.compact import Actor, Memoryless
from flockopt.controllers.learned.layout import HAZARDS, RowLayout
from flockopt.errors import InputError


def actor_of(model: Any, env: VecEnv | None) -> tuple[Actor, RowLayout | None]:
    """The model's deterministic action, and the layout of its observations if that is known."""
    if env is not None and not isinstance(env, VecEnv):
        raise InputError(f"env must come from drone_vec_env, and may be wrapped; it is a {type(env).__name__}")
    if isinstance(model, BaseAlgorithm):
        env = env or model.get_env()
        _require_statistics(model, env)
        model = model.policy
    layout = None if env is None else layout_of(env.unwrapped.observation_space)
    if isinstance(model, BasePolicy):
        if env is None or isinstance(model.observation_space, CompactSpace):
            layout = layout_of(model.observation_space)
        if env is not None and env.observation_space.shape != model.observation_space.shape:
            raise InputError(
                f"the model reads observations of shape {model.observation_space.shape}, and env gives "
                f"{env.observation_space.shape}; wrap env as it was in training"
            )
        actor: Actor = _PolicyActor(model)
    elif isinstance(model, torch.nn.Module):
        actor = Memoryless(_ModuleActor(model))
    elif callable(model) and not isinstance(model, type):
        actor = Memoryless(model)
    else:
        raise InputError(f"from_sb3 takes a model, a torch module or a function, not {model!r}; load a file first")
    return _behind_wrappers(actor, env), layout


def _behind_wrappers(actor: Actor, env: VecEnv | None) -> Actor:
    """The actor, with what the wrappers of `env` do to an observation."""
    while isinstance(env, VecEnvWrapper):
        if isinstance(env, VecNormalize) and env.norm_obs:
            statistics: Any = env.obs_rms
            actor = _Normalized(actor, statistics.mean.copy(), np.sqrt(statistics.var + env.epsilon), env.clip_obs)
        elif isinstance(env, VecFrameStack):
            actor = _Stacked(actor, math.prod(env.observation_space.shape or ()))
        env = env.venv
    return actor


def _require_statistics(model: BaseAlgorithm, env: VecEnv | None) -> None:
    """A saved model does not say whether `VecNormalize` scaled its observations, but it keeps the last of them.

    A hazard's nearness is never negative, unless its mean has been taken off.
    """
    if env is not None and unwrap_vec_normalize(env):
        return
    advice = "give from_sb3 the environment with its statistics: VecNormalize.load(file, flockopt.drone_vec_env(...))"
    last = getattr(model, "_last_obs", None)
    space = model.observation_space
    if last is not None and isinstance(space, CompactSpace):
        hazards = last[:, space.layout.indices["hazards"]].reshape(len(last), HAZARDS, -1)
        if (hazards[..., 6:9] < 0).any():
            raise InputError(f"the model was trained on normalized observations; {advice}")
    if isinstance(model, OnPolicyAlgorithm) and getattr(model, "_last_original_obs", None) is not None:
        warnings.warn(f"the model was trained under VecNormalize. If that had norm_obs, {advice}", stacklevel=5)


def _frozen(module: torch.nn.Module) -> Any:
    return cloudpickle.loads(cloudpickle.dumps(module)).cpu().eval()  # `deepcopy` refuses cached outputs


class _ModuleActor:
    def __init__(self, module: torch.nn.Module) -> None:
        self._module = _frozen(module)

    def __call__(self, rows: Array) -> Any:
        with torch.no_grad():
            return self._module(torch.from_numpy(rows))


class _PolicyActor:
    """A policy keeps its last distribution. A copy does the flying, so that a benchmark finds this one unchanged."""

    def __init__(self, policy: BasePolicy) -> None:
        self._policy = _frozen(policy)
        for part in self._policy.modules():
            if isinstance(part, BaseModel):
                part.optimizer = None  # type: ignore[assignment]
        self._policy.zero_grad()
        blank = np.zeros((1, *(policy.observation_space.shape or ())), np.float32)
        state = self._policy.predict(blank, deterministic=True)[1]
        self._state_shape = None if state is None else np.shape(state)  # of an LSTM: (2, layers, drones, units)
        self.memory_size = math.prod(self._state_shape or [0])
        self._flying: BasePolicy | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flying": None}

    def __call__(self, rows: Array, memory: Array) -> tuple[Any, Array]:
        if self._flying is None:
            self._flying = copy.deepcopy(self._policy)
        if self._state_shape is None:
            return self._flying.predict(rows, deterministic=True)[0], memory
        kinds, layers, _, units = self._state_shape
        state = np.moveaxis(memory.reshape(-1, kinds, layers, units), 0, 2).copy()
        action, after = self._flying.predict(rows, tuple(state), deterministic=True)
        return action, np.moveaxis(np.array(after), 2, 0).reshape(memory.shape)


@dataclass(frozen=True)
class _Normalized:
    actor: Actor
    mean: Array
    deviation: Array
    largest: float

    @property
    def memory_size(self) -> int:
        return self.actor.memory_size

    def __call__(self, rows: Array, memory: Array) -> tuple[Any, Array]:
        scaled = np.clip((rows - self.mean) / self.deviation, -self.largest, self.largest)
        return self.actor(scaled.astype(np.float32), memory)


@dataclass(frozen=True)
class _Stacked:
    """The last frames, `size` numbers in all, with the newest last. Those from before the episode are zero."""

    actor: Actor
    size: int

    @property
    def memory_size(self) -> int:
        return self.size + self.actor.memory_size

    def __call__(self, rows: Array, memory: Array) -> tuple[Any, Array]:
        frames = np.hstack([memory[:, rows.shape[1] : self.size], rows])
        action, inner = self.actor(frames, memory[:, self.size :])
        return action, np.hstack([frames, inner])
