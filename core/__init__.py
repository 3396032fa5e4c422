"""Distributed optimization flown on simulated quadrotor teams.

Importing this package registers the Gymnasium ids. Everything heavier loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from flockopt.camera import Camera
from flockopt.errors import (
    FlockoptError,
    HookError,
    InputError,
    PairingError,
    ProblemError,
    ScenarioError,
    UnavailableError,
)
from flockopt.observation import Key
from flockopt.range_sensor import RangeSensor
from flockopt.team import TASKS, Team

if TYPE_CHECKING:
    from flockopt.bench import (
        Rollout,
        assert_collision_free_tracking,
        check_controller,
        check_task,
        drone_vec_env,
        fly,
        from_sb3,
    )
    from flockopt.controllers import (
        Controller,
        DroneController,
        ObservationBuilder,
        SafetyFilter,
        list_controllers,
        make_agent,
        make_controller,
        register_controller,
    )
    from flockopt.envs import (
        FlattenTeam,
        Mark,
        Scenario,
        Sensor,
        Task,
        list_scenarios,
        list_tasks,
        load_scenario,
        make_env,
        parallel_env,
        register_scenario,
        register_task,
    )

__version__ = "0.4.0"
__all__ = [
    "Camera",
    "Controller",
    "DroneController",
    "FlattenTeam",
    "FlockoptError",
    "HookError",
    "InputError",
    "Key",
    "Mark",
    "ObservationBuilder",
    "PairingError",
    "ProblemError",
    "RangeSensor",
    "Rollout",
    "SafetyFilter",
    "Scenario",
    "ScenarioError",
    "Sensor",
    "Task",
    "Team",
    "UnavailableError",
    "assert_collision_free_tracking",
    "check_controller",
    "check_task",
    "drone_vec_env",
    "fly",
    "from_sb3",
    "list_controllers",
    "list_scenarios",
    "list_tasks",
    "load_scenario",
    "make_agent",
    "make_controller",
    "make_env",
    "parallel_env",
    "register_controller",
    "register_scenario",
    "register_task",
]
_FROM_BENCH = {
    "Rollout",
    "assert_collision_free_tracking",
    "check_controller",
    "check_task",
    "drone_vec_env",
    "fly",
    "from_sb3",
}
_FROM_CONTROLLERS = {
    "Controller",
    "DroneController",
    "ObservationBuilder",
    "SafetyFilter",
    "list_controllers",
    "make_agent",
    "make_controller",
    "register_controller",
}


def __getattr__(name: str) -> Any:
    if name in ("optim", "envs", "controllers", "bench", "live"):
        return importlib.import_module(f"flockopt.{name}")
    if name in __all__:
        layer = "bench" if name in _FROM_BENCH else "controllers" if name in _FROM_CONTROLLERS else "envs"
        return getattr(importlib.import_module(f"flockopt.{layer}"), name)
    raise AttributeError(f"module 'flockopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


gymnasium.register(
    "flockopt/Task-v0", entry_point="flockopt.envs:FlockEnv", vector_entry_point="flockopt.envs:FlockVectorEnv"
)
for _task in TASKS:
    gymnasium.register(
        f"flockopt/{_task.title()}-v0",
        entry_point="flockopt.envs:FlockEnv",
        vector_entry_point="flockopt.envs:FlockVectorEnv",
        kwargs={"task": _task},
    )
