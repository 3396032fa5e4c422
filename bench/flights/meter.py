"""Measuring the first episode of every world in a batch. A single flight is a batch of one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.estimate_meter import EstimateMeter
from flockopt.bench.flights.rollout import SERIES
from flockopt.bench.flights.shortest_path import path_ratio
from flockopt.bench.flights.solver_meter import SAMPLE_STEPS, SolverMeter
from flockopt.bench.flights.units import AS_GIVEN, QUANTITIES
from flockopt.controllers import Controller, Traffic
from flockopt.envs import Contact, Scenario, State
from flockopt.errors import InputError
from flockopt.team import VELOCITY_ACTIONS, Team

_ESTIMATE_STEPS = 12  # between two samples of the drones' estimates
_STUCK_SECONDS = 5.0  # a drone is stuck if it ends with so long at a crawl
_STUCK_SHARE = 0.05  # of its top speed: a crawl
_ERRORS = ("center_error", "slot_error", "final_error", "arrived", "settling_time", "path_ratio")
# Newer than some users' metrics of the same names, which take their place.
_YIELDING = {"reference_error", "disagreement", "violation", "connected", "gospa"}


class Ending(NamedTuple):
    """How one world's flight has ended."""

    state: State
    success: bool
    collisions: int
    contacts: tuple[Contact, ...]
    traffic: Traffic
    task_metrics: dict[str, float | None]
    resolve: Callable[[], Scenario] | None
    """Gives its resolved scenario. With None, no shortest paths are sought."""
    judged: bool = False
    """Whether the episode has ended by itself."""


class Meter:
    """Collects what the metrics need, step by step. docs/benchmarks.md defines each metric."""

    def __init__(self, team: Team, scenario: Scenario, worlds: int, max_steps: int, period: int = SAMPLE_STEPS) -> None:
        self.solver = SolverMeter(team, worlds, max_steps, period)
        self.team = team
        self.max_steps = max_steps
        self.steps = 0
        self.series = np.zeros((max_steps, len(SERIES), worlds))
        self._scenario = scenario
        self._refined = {"coverage", "arrived"} if scenario.task.built_in else _YIELDING
        self._shape = (worlds, team.num_drones)
        self._seconds = 0.0
        self._effort = np.zeros(worlds)
        self._speeds = team.drones.max_speed[:, None]
        self._earned: Array | None = None
        self._infeasible = np.zeros(self._shape, np.int64)
        self._length = np.zeros(self._shape)
        self._estimates = EstimateMeter(team, worlds)
        window = min(round(_STUCK_SECONDS / team.dt), max_steps // 3)
        self._late_step = (max_steps - max(window, 1)) // SAMPLE_STEPS * SAMPLE_STEPS

    def start(self, state: State) -> None:
        self._start = self._sampled = self._late = state.position.reshape(*self._shape, 3)
        self._first_targets = state.target_position.reshape(self._shape[0], -1, 3)

    def wants_state(self) -> bool:
        return self.steps % self.solver.period == 0

    def add_state(self, policy: Controller, state: State) -> None:
        """The state that the policy has just observed and acted on, before the step is flown."""
        self.solver.add(self.steps, policy, state)
        is_due = self.team.problem == "watch" and self.steps % _ESTIMATE_STEPS == 0
        if is_due and (estimates := policy.target_estimates()) is not None:
            self._estimates.add(estimates, state)

    def curves(self, w: int) -> dict[str, Array]:
        """The errors of world `w` over time, each with an entry for every step."""
        slot_error = self.series[: self.steps, SERIES.index("slot_error"), w]
        return self.solver.curves(w, self.steps) | {"slot_error": slot_error}

    def add(self, policy: Controller, action: Array, seconds: float, info: dict[str, Any]) -> None:
        """One control step: the action, how long the policy took to find it, and the info that followed."""
        if self.steps:  # the first step compiles
            self._seconds += seconds
        for k, name in enumerate(SERIES):
            self.series[self.steps, k] = info.get(name, math.nan)
        self._effort += np.square(action[..., :3] * self._speeds).reshape(len(self._effort), -1).sum(axis=1)
        if "own" in (terms := info.get("reward_terms", ())):
            self._earned = np.reshape(terms["own"], -1) + (0.0 if self._earned is None else self._earned)
        if policy.infeasible is not None:
            self._infeasible += np.reshape(policy.infeasible, self._shape)
        self.steps += 1

    def sample(self, position: Array) -> None:
        """The drones' positions, after every `SAMPLE_STEPS` steps."""
        position = position.reshape(*self._shape, 3)
        self._length += np.linalg.norm(position - self._sampled, axis=2)
        self._sampled = position
        if self.steps == self._late_step:
            self._late = position

    def metrics(self, w: int, policy: Controller, ending: Ending) -> dict[str, Any]:
        """The metrics of world `w` so far."""
        team = self.team
        steps = self.steps
        state = ending.state
        series = dict(zip(SERIES, self.series[:steps, :, w].T, strict=True))
        misses = np.linalg.norm(state.position - state.optimal_position, axis=1)
        away = state.active & (misses >= self._scenario.tolerance)
        unreachable = policy.unreachable.reshape(self._shape)[w]
        kinds = [contact.kind for contact in ending.contacts]
        crashed = bool(kinds) and self._scenario.on_collision == "terminate"
        effort = float(self._effort[w]) / (steps * team.num_drones)
        metrics: dict[str, Any] = {
            "success": ending.success,
            "failure": None if ending.success else self._failure(w, ending, away, unreachable),
            "completed": steps == self.max_steps or (ending.judged and not crashed),
            "collisions": ending.collisions,
            "drone_contacts": kinds.count("drone"),
            "obstacle_contacts": kinds.count("obstacle"),
            "other_contacts": kinds.count("floor") + kinds.count("geofence"),
            "first_contact": str(ending.contacts[0]) if kinds else None,
            "min_clearance": float(series["clearance"].min()),
            **self._errors(w, series, away, ending),
            **self.solver.metrics(w, steps),
            "unreachable": int(unreachable.sum()),
            "coverage": float(series["coverage"].mean()),
            "control_effort": effort if team.action in VELOCITY_ACTIONS else None,
            "messages_per_second": ending.traffic.messages,
            "floats_per_second": ending.traffic.floats,
            "bytes_per_second": float(policy.bytes_sent.reshape(self._shape)[w].mean()) / (steps * team.dt),
            "infeasible_steps": int(self._infeasible[w].sum()),
            "duration": steps * team.dt,
            "compute_ms": 1e3 * self._seconds / max(steps - 1, 1) / len(self._effort),
        }
        if team.problem == "watch":
            metrics |= self._estimates.metrics(w)
        if self._earned is not None and "return" not in ending.task_metrics:
            metrics["return"] = float(self._earned[w])
        if taken := metrics.keys() & ending.task_metrics.keys() - self._refined:
            raise InputError(f"the task's metric {min(taken)!r} has the name of a built-in one; rename it")
        if not self._scenario.task.built_in and (alike := sorted(ending.task_metrics.keys() & QUANTITIES.keys())):
            metrics[AS_GIVEN] = alike
        return metrics | ending.task_metrics

    def _errors(self, w: int, series: dict[str, Array], away: Array, ending: Ending) -> dict[str, float | None]:
        """Against the optimum, where the task has one."""
        worst = series["max_slot_error"]
        steps = self.steps
        flying = ending.state.active
        if np.isnan(ending.state.optimal_position).any():
            return dict.fromkeys(_ERRORS)
        if not flying.any():
            return dict.fromkeys(_ERRORS) | {"arrived": 0.0}
        unsettled = np.flatnonzero(~(worst < self._scenario.tolerance))
        settled_at = int(unsettled[-1]) + 1 if len(unsettled) else 0
        return {
            "center_error": _rms(series["center_error"][steps // 3 :]),
            "slot_error": _rms(series["slot_error"][steps // 3 :]),
            "final_error": float(worst[-1]),
            "arrived": float(np.mean(~away[flying])),
            "settling_time": settled_at * self.team.dt if settled_at < steps else None,
            "path_ratio": self._path_ratio(w, ending),
        }

    def _path_ratio(self, w: int, ending: Ending) -> float | None:
        state = ending.state
        if ending.resolve is None or not np.array_equal(state.target_position, self._first_targets[w]):
            return None  # as `path_ratio` would say, but writing moving paths out takes a tenth of a batched flight
        flown = self._length[w] + np.linalg.norm(state.position - self._sampled[w], axis=1)
        return path_ratio(ending.resolve(), self._start[w], state.position, state.optimal_position, flown)

    def _failure(self, w: int, ending: Ending, away: Array, unreachable: Array) -> str:
        if ending.contacts:
            return "contact"
        if self.steps < self.max_steps and not ending.judged:
            return "interrupted"
        if not ending.state.active.any():
            return "all dropped out"
        if self.steps < self.max_steps or not away.any():
            return self._scenario.task.prototype.failure
        if (away & unreachable).any():
            return "unreachable"
        reach = self.team.max_speed * (self.steps - self._late_step) * self.team.dt
        still = np.linalg.norm(ending.state.position - self._late[w], axis=1) < _STUCK_SHARE * reach
        return "stuck" if (away & still).any() else "too slow"


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))
