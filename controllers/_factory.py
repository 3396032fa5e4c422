"""Putting a controller together with its planner and filter."""

from typing import Any

from flockopt.controllers.contract import Controller
from flockopt.controllers.registry import ControllerLike, find_controller
from flockopt.controllers.safety.filter import SafetyFilter
from flockopt.errors import InputError, PairingError
from flockopt.team import Team


def make_controller(name: ControllerLike, env: Any, safety: bool | dict[str, float] = True, **gains: Any) -> Controller:
    """A controller for `env`: an environment, a vector of them, or a `Team`.

    `name` is a listed name, `"file.py:Class"`, the path of a trained policy, or a class.
    `safety` wraps it in the `SafetyFilter`, and may be a dict of the filter's gains.
    Further keywords are the controller's own gains.
    """
    team = env if isinstance(env, Team) else getattr(getattr(env, "unwrapped", env), "team", None)
    if team is None and hasattr(env, "get_attr"):  # Gymnasium's sync and async vectors
        team = env.get_attr("team")[0]
    if not isinstance(team, Team):
        raise InputError(f"make_controller needs a flockopt environment or a Team, not {type(env).__name__}")
    kind, preset = find_controller(name)
    try:
        controller = kind(team, **preset | gains)
    except PairingError as error:
        raise PairingError(f"{getattr(name, '__name__', name)} cannot fly this scenario: {error}") from None
    if safety is False or safety is None:
        return controller
    return SafetyFilter(controller, **safety if isinstance(safety, dict) else {})
