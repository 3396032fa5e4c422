"""Keeping an environment's Gymnasium spec fit for `to_json`."""

import dataclasses
import os
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from flockopt.envs.scenarios.scenario import Scenario


def plain_data(value: Any) -> Any:
    """`value`, with scenarios, paths, enumerations and arrays turned into what JSON can hold."""
    if isinstance(value, Scenario):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.value if isinstance(value, Enum) else value


class PlainSpec:
    """The `spec` attribute. `gym.make` assigns it the caller's own arguments, which it keeps as plain data."""

    def __get__(self, env: object, owner: type) -> EnvSpec | None:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: object, spec: EnvSpec | None) -> None:
        vars(env)["spec"] = spec and dataclasses.replace(spec, kwargs=plain_data(spec.kwargs))
