"""Putting a controller together with its planner and filter."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from flockopt.controllers.assembly.guided import Guided
from flockopt.controllers.assembly.mixed import Controllers, Mixed, members_of
from flockopt.controllers.assembly.registry import ControllerLike, find_controller
from flockopt.controllers.assembly.threaded import threaded
from flockopt.controllers.base.links import OneDrone
from flockopt.controllers.contract import Controller, UnknownGainError, reads_ground_truth
from flockopt.controllers.navigation.mapping.mapper import Perceiving
from flockopt.controllers.navigation.planner import Planner, with_planner
from flockopt.controllers.safety.filter import SafetyFilter
from flockopt.errors import InputError, PairingError
from flockopt.team import VELOCITY_ACTIONS, Team

_Make = Callable[[ControllerLike, dict[str, Any]], Controller]


def make_controller(
    name: Controllers,
    env: Any,
    safety: bool | dict[str, float] = True,
    *,
    planner: bool | dict[str, float] | None = None,
    **gains: Any,
) -> Controller:
    """A controller for `env`: an environment, a vector of them, or a `Team`.

    `name` is a listed name, `"file.py:Class"`, the path of a trained policy, or a class. A list of those is repeated
    along the team.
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
    names = members_of(name)[: team.num_drones]

    def build() -> Controller:
        return _for_each(names, gains, lambda one, own: _stack(one, team, safety, planner, own))

    first = build()
    threads = getattr(base, "threads", 1)
    if base is not team and reads_ground_truth(first):
        first.adopt_ground_truth(partial(getattr, base, "state"))
    if threads == 1 or not _thread_safe(first):
        return first
    return threaded([first, *(build() for _ in range(threads - 1))])


def _stack(
    name: ControllerLike,
    team: Team,
    safety: bool | dict[str, float],
    planner: bool | dict[str, float] | None,
    gains: dict[str, Any],
) -> Controller:
    kind, preset = find_controller(name, team.problem)
    try:
        controller = kind.build(team, **preset | gains)
    except PairingError as error:
        raise PairingError(f"{getattr(name, '__name__', name)} cannot fly this scenario: {error}") from None
    if team.action not in VELOCITY_ACTIONS and (planner or safety not in (False, None)):
        raise PairingError(
            f"the planner and the safety filter work on velocities, so fly {team.action} with safety=False"
        )
    if safety is False or safety is None:
        bare = with_planner(controller, controller.navigates if planner is None else planner)
        is_blind = not team.told and team.action in VELOCITY_ACTIONS and not isinstance(bare, Planner | Guided)
        return Perceiving(bare) if is_blind else bare
    filter_gains = safety if isinstance(safety, dict) else {}
    return SafetyFilter(controller, planner=True if planner is None else planner, **filter_gains)


def _for_each(names: list[ControllerLike], gains: dict[str, Any], make: _Make) -> Controller:
    """The controller under which drone i flies `names[i]`. A gain goes to those that have it, and one must."""
    distinct = [name for k, name in enumerate(names) if name not in names[:k]]
    if len(distinct) == 1:
        return make(names[0], gains)
    members, refusals = zip(*(_with_known_gains(name, gains, make) for name in distinct), strict=True)
    for gain in gains:
        if all(gain in refused for refused in refusals):
            raise UnknownGainError(gain, [valid for refused in refusals for valid in refused[gain]])
    team = members[0].team
    choice = np.resize([distinct.index(name) for name in names], team.num_drones)
    return members[choice[team.index]] if isinstance(team, OneDrone) else Mixed(members, choice)


def _with_known_gains(name: ControllerLike, gains: dict[str, Any], make: _Make) -> tuple[Controller, dict[str, Any]]:
    """Also returns the gains that it lacks, each with the names of those that it has."""
    refused: dict[str, list[str]] = {}
    while True:
        try:
            return make(name, {gain: value for gain, value in gains.items() if gain not in refused}), refused
        except UnknownGainError as error:
            if error.name not in gains or error.name in refused:
                raise
            refused[error.name] = error.valid


def _thread_safe(controller: Controller) -> bool:
    return controller.thread_safe and all(map(_thread_safe, controller.parts))
