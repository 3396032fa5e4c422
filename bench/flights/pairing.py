"""Turning a flight's names and settings into its scenario and its policy.

Internal: `live` and `scripts` may use the names in `__all__`.
"""

import math
import os
import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from flockopt.controllers import Controller, make_controller
from flockopt.controllers.assembly.mixed import Controllers, members_of
from flockopt.controllers.assembly.registry import ControllerLike, find_controller, flown_classes, portable
from flockopt.controllers.contract import UnknownGainError
from flockopt.envs import FlockEnv, FlockVectorEnv, Scenario, load_scenario
from flockopt.envs.scenarios.loading import SETTINGS, ScenarioLike, is_setting
from flockopt.errors import InputError, unknown
from flockopt.team import Team

__all__ = ["Pairing", "default_controller"]


def default_controller(scenario: Scenario) -> str:
    return scenario.controller or scenario.task.default_controller


def controller_name(controller: Controllers) -> str:
    """What reports call it. An `Algorithm` instance is its class, with the gains that it changes."""
    return "+".join(map(_name_of, members_of(controller)))


def _name_of(controller: ControllerLike) -> str:
    if isinstance(controller, str | os.PathLike | type):
        return getattr(controller, "__name__", str(controller))
    gains = ", ".join(f"{name}={value}" for name, value in portable(controller)[1].items())
    return type(controller).__name__ + (f"({gains})" if gains else "")


def has_planner(controller: Controllers, safety: bool, planner: bool | None) -> bool:
    """Unless it is asked for or refused, a planner comes with the filter, or with a controller that has its own."""
    if planner is not None:
        return bool(planner)
    return bool(safety) or any(find_controller(member)[0].navigates for member in members_of(controller))


def classes_in_flight(controller: Controllers, settings: Mapping[str, Any]) -> list[type[Controller]]:
    optimizer = settings.get("controller.optimizer", settings.get("optimizer"))
    return [kind for member in members_of(controller) for kind in flown_classes(member, optimizer)]


def is_env_option(key: str, value: Any) -> bool:
    """A number called `reward` or `sensors` is somebody's gain."""
    if key in ("reward", "sensors"):
        return not isinstance(value, Real)
    return key in ("render_mode", "max_episode_steps", "disable_env_checker")


def _step_limit(steps: Any) -> float:
    if steps is None or steps == -1:  # Gymnasium's "no limit"
        return math.inf
    if not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"max_episode_steps must be a whole number of at least 1, not {steps!r}")
    return int(steps)


class UnknownSettingError(InputError):
    """`name` is neither a key of the scenario nor a gain of the controller."""

    name = ""


class Pairing:
    """A scenario with its overrides, and the controller that is to fly it.

    A key of `settings` is the environment's, the filter's (`safety.`), the planner's (`planner.`), the scenario's,
    its task's (also as `task.`), or else the controller's (also as `controller.`).
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        controller: Controllers | None,
        safety: bool,
        planner: bool | None,
        settings: dict[str, Any],
    ) -> None:
        self._gains: dict[str, dict[str, Any]] = {"controller": {}, "safety": {}, "planner": {}}
        overrides = {}
        self.env_options: dict[str, Any] = {}
        """Those of `make_env`'s arguments that are no keys of the scenario."""
        for key, value in settings.items():
            group, dot, name = key.partition(".")
            if is_env_option(key, value):
                self.env_options[key] = value
            elif dot and group in self._gains:
                self._gains[group][name] = value
            elif is_setting(key):
                overrides[key] = value
            else:
                self._gains["controller"][key] = value
        self.env_options.pop("disable_env_checker", None)  # a flight runs no checker
        self.step_limit = _step_limit(self.env_options.pop("max_episode_steps", None))
        self.scenario = load_scenario(scenario, **overrides)
        own = self.scenario.task.prototype.setting_types()
        if of_task := [key for key in settings if key in self._gains["controller"] and key in own]:
            self.scenario = load_scenario(self.scenario, **{key: self._gains["controller"].pop(key) for key in of_task})
        self.controller = default_controller(self.scenario) if controller in (None, "") else controller
        self._safety = safety
        self._planner = planner
        self._settings = settings

    @property
    def classes(self) -> list[type[Controller]]:
        return classes_in_flight(self.controller, self._settings)

    def policy(self, team: Team | FlockEnv | FlockVectorEnv) -> Controller:
        """For an environment, or for its `Team` alone."""
        safety = self._layer("safety", self._safety, bool(self._safety))
        planner = self._layer("planner", self._planner, has_planner(self.controller, self._safety, self._planner))
        try:
            return make_controller(
                self.controller,
                team,
                safety,
                planner=planner,
                **self._gains["controller"],
            )
        except UnknownGainError as error:
            if error.name in self._settings:
                refusal = UnknownSettingError(
                    unknown(
                        "setting or gain",
                        error.name,
                        {*SETTINGS, *self.scenario.task.prototype.setting_types(), *error.valid},
                    )
                )
                refusal.name = error.name
                raise refusal from None
            raise

    def _layer(self, group: str, choice: Any, on: bool) -> Any:
        """What `make_controller` takes for the filter or the planner: its gains if it has any, or else the choice."""
        gains = self._gains[group]
        if gains and not on:
            warnings.warn(f"{group}.{next(iter(gains))} is ignored, because this flight has {group} off", stacklevel=2)
        return (choice if isinstance(choice, dict) else {}) | gains if gains and on else choice
