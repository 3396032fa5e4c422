"""Stable-Baselines3 models and torch modules as functions on arrays, which hold no environment and no optimizer."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from flockopt.arrays import Array
from flockopt.bench.training.spaces import layout_of
from flockopt.controllers.learned.layout import Layout
from flockopt.errors import InputError

Actor = Callable[[Array], Any]


def actor_of(model: Any, env: VecEnv | None) -> tuple[Actor, Layout | None]:
    """The model's deterministic action, and the layout of its observations if that is known."""
    if env is not None and not isinstance(env, VecEnv):
        raise InputError(f"env must come from drone_vec_env, and may be wrapped; it is a {type(env).__name__}")
    if isinstance(model, BaseAlgorithm):
        env = env or model.get_env()
        model = model.policy
    layout = None if env is None else layout_of(env.observation_space)
    if isinstance(model, BasePolicy):
        layout = layout_of(model.observation_space)
        actor: Actor = _PolicyActor(model)
    elif isinstance(model, torch.nn.Module):
        actor = _ModuleActor(model)
    elif callable(model) and not isinstance(model, type):
        actor = model
    else:
        raise InputError(f"from_sb3 takes a model, a torch module or a function, not {model!r}; load a file first")
    normalizer = None if env is None else unwrap_vec_normalize(env)
    if normalizer is not None and normalizer.norm_obs:
        statistics: Any = normalizer.obs_rms
        deviation = np.sqrt(statistics.var + normalizer.epsilon)
        actor = _Normalized(actor, statistics.mean.copy(), deviation, normalizer.clip_obs)
    return actor, layout


class _ModuleActor:
    def __init__(self, module: torch.nn.Module) -> None:
        self._module = cloudpickle.loads(cloudpickle.dumps(module)).cpu().eval()  # `deepcopy` refuses cached outputs

    def __call__(self, rows: Array) -> Any:
        with torch.no_grad():
            return self._module(torch.from_numpy(rows))


class _PolicyActor(_ModuleActor):
    """A policy keeps its last distribution. A copy does the flying, so that a benchmark finds this one unchanged."""

    def __init__(self, policy: BasePolicy) -> None:
        super().__init__(policy)
        for part in self._module.modules():
            if isinstance(part, BaseModel):
                part.optimizer = None  # type: ignore[assignment]
        self._module.zero_grad()
        blank = np.zeros(policy.observation_space.shape or (), np.float32)
        if self._module.predict(blank, deterministic=True)[1] is not None:
            raise InputError("from_sb3 cannot fly a recurrent policy; write a flockopt.Controller that keeps its state")
        self._flying: BasePolicy | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flying": None}

    def __call__(self, rows: Array) -> Array:
        if self._flying is None:
            self._flying = copy.deepcopy(self._module)
        return self._flying.predict(rows, deterministic=True)[0]


@dataclass(frozen=True)
class _Normalized:
    actor: Actor
    mean: Array
    deviation: Array
    largest: float

    def __call__(self, rows: Array) -> Any:
        return self.actor(np.clip((rows - self.mean) / self.deviation, -self.largest, self.largest).astype(np.float32))
