"""Putting a controller together with its planner and filter."""

from contextlib import suppress
from functools import partial
from typing import Any

from flockopt.controllers.assembly.registry import ControllerLike, find_controller
from flockopt.controllers.assembly.threaded import threaded
from flockopt.controllers.base.contract import Controller, reads_ground_truth
from flockopt.controllers.navigation.planner import with_planner
from flockopt.controllers.safety.filter import SafetyFilter
from flockopt.errors import InputError, PairingError
from flockopt.team import VELOCITY_ACTIONS, Team


def make_controller(
    name: ControllerLike,
    env: Any,
    safety: bool | dict[str, float] = True,
    *,
    planner: bool | dict[str, float] | None = None,
    **gains: Any,
) -> Controller:
    """A controller for `env`: an environment, a vector of them, or a `Team`.

    `name` is a listed name, `"file.py:Class"`, the path of a trained policy, or a class.
    `safety` wraps it in the `SafetyFilter`, and may be a dict of the filter's gains.
    `planner` wraps it in the `Planner`, by default whenever the filter is on, and may be a dict of its gains.
    Further keywords are the controller's own gains. A built-in controller runs on as many threads as `env` does.
    """
    base = getattr(env, "unwrapped", env)
    team = env if isinstance(env, Team) else getattr(base, "team", None)
    if team is None:
        with suppress(AttributeError):  # Gymnasium's sync and async vectors have `get_attr`, and so do SB3's
            team = base.get_attr("team")[0]
    if not isinstance(team, Team):
        raise InputError(f"make_controller needs a flockopt environment or a Team, not {type(env).__name__}")
    kind, preset = find_controller(name, team.problem)

    def build() -> Controller:
        try:
            controller = kind.build(team, **preset | gains)
        except PairingError as error:
            raise PairingError(f"{getattr(name, '__name__', name)} cannot fly this scenario: {error}") from None
        if team.action not in VELOCITY_ACTIONS and (planner or safety not in (False, None)):
            raise PairingError(
                f"the planner and the safety filter work on velocities, so fly {team.action} with safety=False"
            )
        if safety is False or safety is None:
            return with_planner(controller, controller.navigates if planner is None else planner)
        filter_gains = safety if isinstance(safety, dict) else {}
        return SafetyFilter(controller, planner=True if planner is None else planner, **filter_gains)

    first = build()
    threads = getattr(base, "threads", 1)
    if base is not team and reads_ground_truth(first):
        first.adopt_ground_truth(partial(getattr, base, "state"))
    if threads == 1 or not _thread_safe(first):
        return first
    return threaded([first, *(build() for _ in range(threads - 1))])


def _thread_safe(controller: Controller) -> bool:
    return controller.thread_safe and all(map(_thread_safe, controller.parts))
