"""Measuring the first episode of every world in a batch. A single flight is a batch of one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import SERIES
from flockopt.bench.flights.shortest_path import path_ratio
from flockopt.controllers import Controller, Traffic
from flockopt.envs import Contact, Scenario, State
from flockopt.team import Team

SAMPLE_STEPS = 4  # between two samples of the drones' positions
_STUCK_SECONDS, _STUCK_SHARE = 5.0, 0.05  # a drone is stuck if it ends with so long at under this share of its speed


class Meter:
    """Collects what the metrics need, step by step. docs/benchmarks.md defines each metric."""

    def __init__(self, team: Team, tolerance: float, worlds: int, max_steps: int) -> None:
        self._tolerance = tolerance
        self.team, self.max_steps, self.steps = team, max_steps, 0
        self.series = np.zeros((max_steps, len(SERIES), worlds))
        self._shape = (worlds, team.num_drones)
        self._seconds, self._effort = 0.0, np.zeros(worlds)
        self._infeasible, self._length = np.zeros(self._shape, np.int64), np.zeros(self._shape)
        window = min(round(_STUCK_SECONDS / team.dt), max_steps // 3)
        self._late_step = (max_steps - max(window, 1)) // SAMPLE_STEPS * SAMPLE_STEPS

    def start(self, state: State) -> None:
        self._start = self._sampled = self._late = state.position.reshape(*self._shape, 3)
        self._first_targets = state.target_position.reshape(self._shape[0], -1, 3)

    def add(self, policy: Controller, action: Array, seconds: float, info: dict[str, Any]) -> None:
        """One control step: the action, how long the policy took to find it, and the info that followed."""
        self._seconds += seconds if self.steps else 0.0  # the first step compiles
        self.series[self.steps].flat = np.array([info[name] for name in SERIES])
        self._effort += np.square(action, dtype=float).reshape(len(self._effort), -1).sum(axis=1)
        if (infeasible := getattr(policy, "infeasible", None)) is not None:
            self._infeasible += np.reshape(infeasible, self._shape)
        self.steps += 1

    def sample(self, position: Array) -> None:
        """The drones' positions, after every `SAMPLE_STEPS` steps."""
        position = position.reshape(*self._shape, 3)
        self._length += np.linalg.norm(position - self._sampled, axis=2)
        self._sampled = position
        if self.steps == self._late_step:
            self._late = position

    def metrics(
        self,
        w: int,
        policy: Controller,
        traffic: Traffic,
        resolve: Callable[[], Scenario],
        state: State,
        info: dict[str, Any],
        contacts: tuple[Contact, ...],
    ) -> dict[str, Any]:
        """The metrics of world `w` so far, from its last state and info. `resolve` gives its resolved scenario."""
        team, steps = self.team, self.steps
        center, slot, worst, clearance, coverage = self.series[:steps, :, w].T
        unsettled = np.flatnonzero(worst >= self._tolerance)
        settled_at = int(unsettled[-1]) + 1 if len(unsettled) else 0
        away = state.active & (np.linalg.norm(state.position - state.optimal_position, axis=1) >= self._tolerance)
        unreachable = policy.unreachable.reshape(self._shape)[w]
        success = bool(info.get("is_success", False))
        return {
            "success": success,
            "failure": None if success else self._failure(w, state.position, away, unreachable, bool(contacts)),
            "completed": steps == self.max_steps,
            "collisions": int(info["collisions"]),
            "first_contact": str(contacts[0]) if contacts else None,
            "min_clearance": float(clearance.min()),
            "center_error": _rms(center[steps // 3 :]),
            "slot_error": _rms(slot[steps // 3 :]),
            "final_error": float(worst[-1]),
            "arrived": float(np.mean(~away)),
            "unreachable": int(unreachable.sum()),
            "settling_time": settled_at * team.dt if settled_at < steps else None,
            "path_ratio": self._path_ratio(w, resolve, state),
            "coverage": float(coverage.mean()),
            "control_effort": float(self._effort[w]) * team.max_speed**2 / (steps * team.num_drones),
            "messages_per_second": traffic.messages,
            "floats_per_second": traffic.floats,
            "infeasible_steps": int(self._infeasible[w].sum()),
            "duration": steps * team.dt,
            "compute_ms": 1e3 * self._seconds / max(steps - 1, 1) / len(self._effort),
        }

    def _path_ratio(self, w: int, resolve: Callable[[], Scenario], state: State) -> float | None:
        if not np.array_equal(state.target_position, self._first_targets[w]):
            return None  # as `path_ratio` would say, but writing moving paths out takes a tenth of a batched flight
        flown = self._length[w] + np.linalg.norm(state.position - self._sampled[w], axis=1)
        return path_ratio(resolve(), self._start[w], state.position, state.optimal_position, flown)

    def _failure(self, w: int, position: Array, away: Array, unreachable: Array, contact: bool) -> str:
        if contact:
            return "contact"
        if self.steps < self.max_steps:
            return "interrupted"
        if (away & unreachable).any():
            return "unreachable"
        reach = self.team.max_speed * (self.steps - self._late_step) * self.team.dt
        still = np.linalg.norm(position - self._late[w], axis=1) < _STUCK_SHARE * reach
        return "stuck" if (away & still).any() else "too slow"


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
