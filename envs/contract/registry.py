"""Finding a task by name, entry point, file, class or instance.

Internal: `bench` and `scripts` may use the names in `__all__`.
"""

import copy
import inspect
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, ClassVar

from flockopt.envs.contract.settings import checked_settings
from flockopt.envs.contract.task import BatchTask, Task, defines
from flockopt.errors import InputError, ScenarioError, plain_name, unknown
from flockopt.extensible import is_read
from flockopt.files import load_member
from flockopt.team import PROBLEMS, TASKS

__all__ = ["TaskLike", "TaskName", "find_task"]

TaskLike = str | type[Task] | Task
_STATED = ("consensus", "coupled", "allocation", "aggregative")
_AGGREGATIVE_HOOKS = ("contribution", "shared_cost", "options", "capacity")
_DEFAULT_CONTROLLERS = dict(zip(_STATED, ("admm", "graph-qp", "allocation", "admm"), strict=True))
_HOOKS_OF_ONE_WORLD = [
    name for name, hook in inspect.getmembers(Task, inspect.isfunction) if "state" in inspect.signature(hook).parameters
]
_REGISTRY: dict[str, type[Task] | Task] = {}


class TaskName(str):
    """A scenario's `task`: a name, which in this process also leads to the task's code. Files keep only the name."""

    source: Any
    """A listed name, `file.py:Class`, a class or an instance."""
    prototype: Task

    def __new__(cls, name: str, source: Any, found: type[Task] | Task) -> "TaskName":
        self = super().__new__(cls, name)
        self.source = source
        self.prototype = _checked(found, name)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return (stored_task, (str(self),)) if isinstance(self.prototype, Absent) else (find_task, (self.source,))

    def __deepcopy__(self, memo: Any) -> "TaskName":
        return self

    @property
    def built_in(self) -> bool:
        return self in TASKS

    @property
    def problem(self) -> str | None:
        return self.prototype.problem

    @property
    def in_formation(self) -> bool:
        """Whether the team flies as one shape around all its targets."""
        return self.problem == "consensus"

    @property
    def default_controller(self) -> str:
        return self.prototype.default_controller or _DEFAULT_CONTROLLERS.get(self.problem or "", "direct")

    def checked_settings(self, given: dict[str, Any]) -> dict[str, Any]:
        if isinstance(self.prototype, Absent):
            return given
        return checked_settings(self.prototype.setting_types(), given, "task_settings.")

    def make(self, scenario: Any) -> Task:
        """A new copy of the task, with the scenario's settings."""
        if isinstance(self.prototype, Absent):
            raise ScenarioError(f"the scenario was stored without the code of task {str(self)!r}; pass it as task=")
        task = copy.deepcopy(self.prototype)
        vars(task).update(self.checked_settings(scenario.task_settings), scenario=scenario)
        return task


class Absent(BatchTask):
    """Stands for a user's task in a stored scenario, which can then be read and drawn, but not flown."""

    scenario_keys: ClassVar[tuple[str, ...]] = (
        "sensor",
        "constraints",
        "cohesion",
        "bounds",
        "demand",
        "drones.weights",
    )


@cache
def _plugins() -> dict[str, EntryPoint]:
    return {plain_name(entry.name): entry for entry in entry_points(group="flockopt.tasks")}


def list_tasks() -> list[str]:
    """The names of the built-in, registered and installed tasks."""
    return [*_REGISTRY, *sorted(set(_plugins()) - set(_REGISTRY))]


def register_task(name: str, task: type[Task] | Task) -> None:
    """Make `task`, a subclass of `Task` or an instance, available under `name` in this process."""
    if plain_name(name) in list_tasks():
        raise InputError(f"a task called {name!r} already exists; choose another name")
    _checked(task, name)
    _REGISTRY[plain_name(name)] = task


def add_built_in(name: str, task: type[Task] | type[BatchTask]) -> None:
    _REGISTRY[name] = task


def find_task(task: Any) -> TaskName:
    """The task that a user means by a name, `file.py:Class`, a class or an instance."""
    if isinstance(task, TaskName):
        return task
    if not isinstance(task, str):
        return TaskName(_own_name(task), task, task)
    file, _, attribute = task.rpartition(":")
    if not file.endswith(".py"):
        return listed_task(task)
    found = load_member(task, "task", lambda member: isinstance(member, type | Task))
    return TaskName(_own_name(found), f"{Path(file).resolve()}:{attribute}", found)


def listed_task(name: str) -> TaskName:
    """The task of that name. Unlike `find_task` it runs no file."""
    key = plain_name(name)
    if key in _REGISTRY:
        return TaskName(key, key if key in TASKS else _REGISTRY[key], _REGISTRY[key])
    if key in _plugins():
        try:
            return TaskName(key, key, _plugins()[key].load())
        except Exception as error:
            raise InputError(f"cannot load the task {name}: {type(error).__name__}: {error}") from error
    if ".py:" in name:
        raise ScenarioError("must be a listed name, since a scenario may not load code; pass a file with --task")
    raise ScenarioError(unknown("task", name, list_tasks()))


def stored_task(name: str) -> TaskName:
    """The task that a stored file names. Only a built-in or registered one is looked up, so no code is loaded."""
    return listed_task(name) if name in _REGISTRY else TaskName(name, name, Absent)


def _own_name(task: Any) -> str:
    kind = task if isinstance(task, type) else type(task)
    name = getattr(kind, "__name__", "")
    return f"own {name}" if plain_name(name) in TASKS else name


def _checked(found: Any, label: str) -> Task:
    if not (isinstance(found, Task) or (isinstance(found, type) and issubclass(found, Task))):
        raise ScenarioError(
            f"a task is a name, file.py:Class, a subclass of flockopt.Task or an instance, not {found!r}"
        )
    try:
        task = found() if isinstance(found, type) else found
    except TypeError as error:
        raise InputError(f"give every argument of {label} a default, or pass an instance: {error}") from None
    valid = PROBLEMS if isinstance(task, BatchTask) else (*_STATED, None)
    if task.problem not in valid:
        raise InputError(f"{label}.problem: {unknown('problem', task.problem, filter(None, valid))}; or None")
    if task.problem is None and (defines(task, "cost") or defines(task, "constraints")):
        raise InputError(f'{label} states a cost or constraints but no problem, such as "consensus"')
    for hook in () if task.problem == "aggregative" else _AGGREGATIVE_HOOKS:
        if defines(task, hook) and not is_read(type(task), hook):
            raise InputError(f'{label}.{hook} is never used: it belongs to problem = "aggregative"')
    if isinstance(task, BatchTask):
        for hook in _HOOKS_OF_ONE_WORLD:
            if defines(task, hook) and not is_read(type(task), hook):
                raise InputError(f"{label}.{hook} is never used: a BatchTask has hooks of its own, which take a Batch")
    return task
