"""Scenarios and environments."""

from typing import TYPE_CHECKING, Any

from flockopt.envs._env import FlockEnv, make_env
from flockopt.envs._flatten import FlattenTeam
from flockopt.envs._vector import FlockVectorEnv
from flockopt.envs.batch.reward import Outcome
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.marks import Mark
from flockopt.envs.contract.registry import list_tasks, register_task
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.contract.task import BatchTask, Task
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.scenarios.loading import ScenarioLike as _ScenarioLike
from flockopt.envs.scenarios.loading import list_scenarios, load_scenario, register_scenario
from flockopt.envs.scenarios.maps.convert import convert_map
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.envs.tasks.catalog import add_built_ins
from flockopt.errors import missing_extra

if TYPE_CHECKING:
    from flockopt.envs._parallel import FlockParallelEnv

__all__ = [
    "Batch",
    "BatchTask",
    "Contact",
    "FlattenTeam",
    "FlockEnv",
    "FlockVectorEnv",
    "Mark",
    "Outcome",
    "Scenario",
    "Sensor",
    "State",
    "Task",
    "convert_map",
    "list_scenarios",
    "list_tasks",
    "load_scenario",
    "make_env",
    "parallel_env",
    "register_scenario",
    "register_task",
]

add_built_ins()


def parallel_env(scenario: _ScenarioLike | None = None, **keywords: Any) -> "FlockParallelEnv":
    """A PettingZoo `ParallelEnv` with one agent a drone. Takes the `scenario` and the keywords of `FlockEnv`."""
    try:
        from flockopt.envs._parallel import FlockParallelEnv
    except ModuleNotFoundError as error:
        raise missing_extra("parallel_env", "marl") from error
    return FlockParallelEnv(FlockEnv(scenario, **keywords))
