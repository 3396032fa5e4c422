"""Finding a controller by name, entry point, file or trained policy.

Internal: `bench` and `scripts` may use the names in `__all__`.
"""

import os
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from flockopt.controllers._drone import DroneController, for_team
from flockopt.controllers._guided import Guided
from flockopt.controllers.baselines import central, consensus, direct, orca
from flockopt.controllers.contract import Controller
from flockopt.controllers.learned import controller as learned
from flockopt.controllers.optimizers import adapter, admm, liu, santilli, shi_wen_yu, sun_xu_ren, wen_qin
from flockopt.controllers.predictive import dmpc
from flockopt.errors import FlockoptError, InputError, plain_name, unknown
from flockopt.files import run_module
from flockopt.optim import Algorithm
from flockopt.team import Team

__all__ = ["ControllerLike", "find_controller", "flown_classes", "plugins", "portable"]


ControllerClass = type[Controller] | type[DroneController] | type[Algorithm] | Algorithm
ControllerLike = str | os.PathLike[str] | ControllerClass

_REGISTRY: dict[str, ControllerClass] = {
    "barrier": sun_xu_ren.BarrierController,
    "adaptive-barrier": sun_xu_ren.AdaptiveBarrierController,
    "central": central.CentralController,
    "finite-time": shi_wen_yu.FiniteTimeController,
    "identical-hessian": shi_wen_yu.IdenticalHessianController,
    "allocation": shi_wen_yu.AllocationController,
    "projection": wen_qin.ProjectionController,
    "graph-qp": santilli.GraphQPController,
    "gradient-tracking": liu.GradientTrackingController,
    "directed-tracking": liu.DirectedTrackingController,
    "admm": admm.ADMMController,
    "dmpc": dmpc.DMPCController,
    "consensus": consensus.ConsensusController,
    "direct": direct.DirectController,
    "orca": orca.ORCAController,
    "ppo": learned.PPOController,
    "sac": learned.SACController,
}
_BUILT_IN = frozenset(_REGISTRY)


def is_built_in(name: ControllerLike) -> bool:
    """Whether `name` is that of one of flockopt's own controllers, or the path of a trained policy."""
    return isinstance(name, str | os.PathLike) and (plain_name(str(name)) in _BUILT_IN or str(name).endswith(".npz"))


def flown_classes(name: ControllerLike, optimizer: ControllerLike | None) -> list[type[Controller]]:
    """The controller's class and, if it flies on top of another, that of the one that its gain `optimizer` names."""
    kind, _ = find_controller(name)
    return [kind, find_controller(optimizer)[0]] if optimizer and issubclass(kind, Guided) else [kind]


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
    _REGISTRY[plain_name(name)] = _as_controller(controller, name)


def find_controller(name: ControllerLike) -> tuple[type[Controller], dict[str, Any]]:
    """The class, and the gains that the name itself sets."""
    if not isinstance(name, str | os.PathLike):
        return _as_controller(name, repr(name)), {}
    name = str(name)
    if (key := plain_name(name)) in _REGISTRY:
        return _as_controller(_REGISTRY[key], name), {}
    file, _, attribute = name.rpartition(":")
    try:
        if key in plugins():
            return _as_controller(plugins()[key].load(), name), {}
        if file.endswith(".py"):
            return _as_controller(_from_file(Path(file), attribute), name), {}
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


def _as_controller(found: Any, label: str) -> type[Controller]:
    if isinstance(found, type) and issubclass(found, DroneController):
        return for_team(found)
    if isinstance(found, type) and issubclass(found, Controller):
        return found
    law = found if isinstance(found, type) else type(found)
    if not issubclass(law, Algorithm):
        raise InputError(
            f"{label} must be a subclass of flockopt.DroneController or flockopt.Controller, or an optim.Algorithm"
        )
    if (listed := _listed(law)) is None:
        return adapter.for_algorithm_class(law) if found is law else adapter.for_algorithm(found)
    kind, chosen = _as_controller(_REGISTRY[listed], listed), {} if found is law else adapter.chosen_gains(found)

    def __init__(self: Controller, team: Team, **gains: Any) -> None:
        kind.__init__(self, team, **chosen | gains)

    return type(kind.__name__, (kind,), {"__init__": __init__, "__doc__": kind.__doc__}) if chosen else kind


def _listed(law: type) -> str | None:
    """The built-in controller that flies one of our own algorithms."""
    built_in = ((name, kind) for name, kind in _REGISTRY.items() if not hasattr(kind, "law"))
    return next((name for name, kind in built_in if getattr(kind, "method", None) is law), None)


def portable(controller: ControllerLike) -> tuple[ControllerLike, dict[str, Any]]:
    """The same controller as a name or a class, and gains: what another process needs to make an `Algorithm`."""
    if isinstance(controller, Algorithm):
        return _listed(type(controller)) or type(controller), adapter.chosen_gains(controller)
    return (isinstance(controller, type) and _listed(controller)) or controller, {}
