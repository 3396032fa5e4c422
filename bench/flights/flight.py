"""Flying one episode, and measuring it.

Internal: `scripts` may use the names in `__all__`.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import SERIES, Rollout
from flockopt.controllers import Controller, make_controller
from flockopt.controllers.contract import UnknownGainError
from flockopt.controllers.registry import ControllerLike
from flockopt.envs import FlockEnv, Scenario, load_scenario
from flockopt.envs.scenarios.loading import SETTINGS, ScenarioLike, is_setting
from flockopt.envs.tasks import task_class
from flockopt.errors import InputError, unknown

__all__ = ["Flight", "default_controller"]


MAX_RECORDED_BYTES = 4 * 2**30


def split_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Sort keys into the scenario's, the controller's (`controller.`, or any other) and the filter's (`safety.`)."""
    overrides, gains, safety = (dict[str, Any]() for _ in range(3))
    for key, value in settings.items():
        group, dot, name = key.partition(".")
        if dot and group in ("controller", "safety"):
            (gains if group == "controller" else safety)[name] = value
        else:
            (overrides if is_setting(key) else gains)[key] = value
    return overrides, gains, safety


def default_controller(scenario: Scenario) -> str:
    return scenario.controller or task_class(scenario.task).default_controller


class Flight:
    """An episode that is ready to fly. Making one checks every name and setting."""

    def __init__(
        self,
        scenario: ScenarioLike,
        controller: ControllerLike | None,
        *,
        seed: int,
        physics: str,
        safety: bool,
        settings: dict[str, Any],
        record: bool = True,
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"the seed must be a whole number of zero or more, not {seed!r}")
        overrides, gains, filter_gains = split_settings(settings)
        loaded = load_scenario(scenario, **overrides)
        controller = controller or default_controller(loaded)
        self.env = FlockEnv(loaded, physics=physics, render_mode=render_mode)
        try:
            self.policy: Controller = make_controller(controller, self.env, safety and (filter_gains or True), **gains)
            self._shapes = (
                {"action": np.zeros(self.env.action_space.shape or (), np.float32), **vars(self.env.state)}
                if record
                else {}
            )
            self._check_room()
        except BaseException as error:
            self.env.close()
            if isinstance(error, UnknownGainError) and error.name in settings:
                raise InputError(unknown("setting or gain", error.name, {*SETTINGS, *error.valid})) from None
            raise
        name = getattr(controller, "__name__", str(controller))
        self.settings: dict[str, Any] = {
            "controller": name,
            "seed": int(seed),
            "physics": physics,
            "safety": safety,
            "settings": settings,
        }
        self.steps, self._seconds, self._effort = 0, 0.0, 0.0
        self._series = np.zeros((self.env.max_steps, len(SERIES)))
        self._arrays = {
            key: np.zeros((self.env.max_steps, *np.shape(a)), np.asarray(a).dtype) for key, a in self._shapes.items()
        }
        self._info: dict[str, Any] = {}

    def _check_room(self) -> None:
        size = self.env.max_steps * sum(np.asarray(array).nbytes for array in self._shapes.values())
        if size > MAX_RECORDED_BYTES:
            raise InputError(
                f"recording this flight would take {size / 2**30:.1f} GiB, over the limit of "
                f"{MAX_RECORDED_BYTES // 2**30}; shorten it, or fly it without recording"
            )

    def run(self, after_step: Callable[[], bool | None] | None = None) -> None:
        """Fly to the end, or until `after_step` returns True. What was flown stays readable after an error."""
        env, policy, seed = self.env, self.policy, self.settings["seed"]
        try:
            observation, _ = env.reset(seed=seed)
            policy.reset(seed=seed)
            while "is_success" not in self._info:
                began = time.perf_counter()
                action = policy(observation)
                self._seconds += time.perf_counter() - began if self.steps else 0.0  # the first step compiles
                observation, _, _, _, self._info = env.step(action)
                self._series[self.steps] = [self._info[name] for name in SERIES]
                self._effort += float(np.vdot(action, action))
                if self._arrays:
                    for key, value in (("action", action), *vars(env.state).items()):
                        self._arrays[key][self.steps] = value
                self.steps += 1
                if after_step and after_step():
                    break
        finally:
            env.close()

    def metrics(self) -> dict[str, Any]:
        """docs/benchmarks.md defines each."""
        team, steps, contacts = self.env.team, self.steps, self.env.contacts
        center, slot, worst, clearance, coverage = self._series[:steps].T
        unsettled = np.flatnonzero(worst >= self.env.scenario.tolerance)
        settled_at = int(unsettled[-1]) + 1 if len(unsettled) else 0
        return {
            "success": bool(self._info.get("is_success", False)),
            "collisions": self._info["collisions"],
            "first_contact": str(contacts[0]) if contacts else None,
            "min_clearance": float(clearance.min()),
            "center_error": _rms(center[steps // 3 :]),
            "slot_error": _rms(slot[steps // 3 :]),
            "final_error": float(worst[-1]),
            "arrived": float(np.mean(self.env._worlds.episode.slot_error < self.env.scenario.tolerance)),
            "settling_time": settled_at * team.dt if settled_at < steps else None,
            "coverage": float(coverage.mean()),
            "control_effort": self._effort * team.max_speed**2 / (steps * team.num_drones),
            "messages_per_second": self.policy.traffic.messages,
            "floats_per_second": self.policy.traffic.floats,
            "infeasible_steps": getattr(self.policy, "infeasible_count", 0),
            "duration": steps * team.dt,
            "compute_ms": 1e3 * self._seconds / max(steps - 1, 1),
        }

    def rollout(self) -> Rollout:
        arrays = self._arrays | dict(zip(SERIES, self._series.T, strict=True))
        arrays = {key: array[: self.steps] for key, array in arrays.items()}
        return Rollout(self.env.resolved_scenario(), arrays, self.metrics(), self.env.contacts, self.settings)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def fly(
    scenario: ScenarioLike = "lab",
    controller: ControllerLike | None = None,
    *,
    seed: int = 0,
    physics: str = "pybullet",
    safety: bool = True,
    **settings: Any,
) -> Rollout:
    """Fly one episode and record it. `controller` defaults to the scenario's.

    Further keywords override the scenario's settings or, failing that, the controller's gains.
    """
    flight = Flight(scenario, controller, seed=seed, physics=physics, safety=safety, settings=settings)
    flight.run()
    return flight.rollout()
