"""Finding a controller by name, entry point, file or trained policy.

Internal: `bench`, `live` and `scripts` may use the names in `__all__`.
"""

import os
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from flockopt.controllers.assembly.drone import DroneController, for_team
from flockopt.controllers.contract import Controller
from flockopt.controllers.learned import controller as learned
from flockopt.controllers.optimizers import adapter
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.errors import FlockoptError, InputError, plain_name, unknown
from flockopt.files import run_module
from flockopt.optim import Algorithm, Central
from flockopt.team import TASK_PROBLEMS

__all__ = ["ControllerLike", "find_controller", "flown_classes", "plugins", "portable", "registered", "tasks_of"]


ControllerClass = type[Controller] | type[DroneController] | type[Algorithm] | Algorithm
ControllerLike = str | os.PathLike[str] | ControllerClass

_REGISTRY: dict[str, ControllerClass] = {}
_BUILT_IN: set[str] = set()
_BY_PROBLEM: dict[tuple[str, str | None], type[Controller]] = {}
_BY_METHOD: dict[type, str] = {}
_LEADERLESS: dict[str | None, type[Controller]] = {}


def add_built_in(name: str, kind: type[Controller]) -> None:
    """List one of flockopt's own controllers. A further class under a name flies the problems that it declares."""
    if name in _REGISTRY:
        _BY_PROBLEM.update({(name, problem): kind for problem in kind.problems})
        return
    _REGISTRY[name] = kind
    _BUILT_IN.add(name)
    if issubclass(kind, Optimizer):
        _BY_METHOD.setdefault(kind.method, name)


def add_leaderless(kind: type[Controller]) -> None:
    """List the class through which every consensus method flies the problems that it declares."""
    _LEADERLESS.update(dict.fromkeys(kind.problems, kind))


def tasks_of(name: str) -> list[str]:
    """The built-in tasks that a listed controller flies."""
    return [task for task, problem in TASK_PROBLEMS.items() if task in find_controller(name, problem)[0].tasks]


def flown_classes(name: ControllerLike, optimizer: ControllerLike | None) -> list[type[Controller]]:
    """The controller's class and, if it has the gain `optimizer`, the class of the controller that this names."""
    return [find_controller(each)[0] for each in (name, optimizer) if each]


@cache
def plugins() -> dict[str, EntryPoint]:
    return {plain_name(entry.name): entry for entry in entry_points(group="flockopt.controllers")}


def list_controllers() -> list[str]:
    """The names of the built-in, registered and installed controllers."""
    return [*_REGISTRY, *sorted(set(plugins()) - set(_REGISTRY))]


def register_controller(name: str, controller: ControllerClass) -> None:
    """Make `controller`, a `DroneController`, `Controller` or `optim.Algorithm`, available here under `name`."""
    if plain_name(name) in list_controllers():
        raise InputError(f"a controller called {name!r} already exists; choose another name")
    _resolved(controller, name, None)  # refuses what cannot be flown
    _REGISTRY[plain_name(name)] = controller


def registered(name: str) -> ControllerClass | None:
    """What a user has registered or installed under this name. None for a built-in or unknown name."""
    key = plain_name(name)
    if key in _REGISTRY:
        return None if key in _BUILT_IN else _REGISTRY[key]
    return plugins()[key].load() if key in plugins() else None


def find_controller(name: ControllerLike, problem: str | None = None) -> tuple[type[Controller], dict[str, Any]]:
    """The class that flies this kind of problem under that name, and the gains that the name itself sets."""
    kind, preset = _named(name, problem)
    if problem in _LEADERLESS and is_consensus_method(kind):
        return _LEADERLESS[problem], {"_method": kind} | preset
    return kind, preset


def is_consensus_method(kind: type[Controller]) -> bool:
    if not (issubclass(kind, Optimizer) and kind.distributed):
        return False
    return "ConsensusProblem" in kind.method.solves and kind.method is not Central


def _named(name: ControllerLike, problem: str | None) -> tuple[type[Controller], dict[str, Any]]:
    if not isinstance(name, str | os.PathLike):
        return _resolved(name, repr(name), problem)
    name = str(name)
    if (key := plain_name(name)) in _REGISTRY:
        return _resolved(_BY_PROBLEM.get((key, problem), _REGISTRY[key]), name, problem)
    file, _, attribute = name.rpartition(":")
    try:
        if key in plugins():
            return _resolved(plugins()[key].load(), name, problem)
        if file.endswith(".py"):
            return _resolved(_from_file(Path(file), attribute), name, problem)
    except FlockoptError:
        raise
    except Exception as error:
        raise InputError(f"cannot load the controller {name}: {type(error).__name__}: {error}") from error
    if name.endswith(".npz") or os.path.isdir(name):  # noqa: PTH112 - never raises
        return learned.LearnedController, {"weights": name}
    raise InputError(f"{unknown('controller', name, list_controllers())}; or give file.py:Class or a policy's path")


def _from_file(path: Path, attribute: str) -> Any:
    classes = {key: value for key, value in vars(run_module(path)).items() if isinstance(value, type)}
    if attribute not in classes:
        raise InputError(f"{path}: {unknown('class', attribute, classes)}")
    return classes[attribute]


def _resolved(found: Any, label: str, problem: str | None) -> tuple[type[Controller], dict[str, Any]]:
    if isinstance(found, type) and issubclass(found, DroneController):
        return for_team(found), {}
    if isinstance(found, type) and issubclass(found, Controller):
        return found, {}
    law = found if isinstance(found, type) else type(found)
    if not issubclass(law, Algorithm):
        raise InputError(
            f"{label} must be a subclass of flockopt.DroneController or flockopt.Controller, or an optim.Algorithm"
        )
    if law in _BY_METHOD:
        return _named(_BY_METHOD[law], problem)[0], {} if found is law else adapter.chosen_gains(found)
    return (adapter.for_algorithm_class(law) if found is law else adapter.for_algorithm(found)), {}


def portable(controller: ControllerLike) -> tuple[ControllerLike, dict[str, Any]]:
    """The same controller as a name or a class, and gains: what another process needs to make an `Algorithm`."""
    if isinstance(controller, Algorithm):
        return _BY_METHOD.get(type(controller)) or type(controller), adapter.chosen_gains(controller)
    return (isinstance(controller, type) and _BY_METHOD.get(controller)) or controller, {}
