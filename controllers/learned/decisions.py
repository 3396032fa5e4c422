"""What a policy's drones see at each decision, and what they do until the next. It serves in training and in flight.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.layout import SHARED_TARGETS, RowLayout
from flockopt.controllers.learned.messages import LearnedMessages
from flockopt.controllers.learned.observer import Observer
from flockopt.team import Team

__all__ = ["Deciding", "Decisions"]

_POSITION_GAIN = 2.5  # 1/s; with which a drone flies to a place, if its commands are not late


class Deciding(Protocol):
    """A decision is `observe` and then `act`. `velocity` is called once in every control step, after any decision."""

    tracked: Tracked | None
    """The targets from which the filter is to keep the standoff."""

    def restart(self, obs: Observation, rows: Array) -> None:
        """Forget the episodes of the marked rows."""

    def observe(self, obs: Observation, due: Array) -> Array:
        """(M, size) float32. What a drone remembers moves on by one period in the rows that are `due`."""

    def act(self, obs: Observation, action: Array, due: Array) -> None:
        """Take the actions, (M, actions), with which the rows that are `due` answer the last observation."""

    def velocity(self, obs: Observation) -> Array:
        """This control step's command, as `Controller.command` gives it."""

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """As `Controller.goal`."""


def velocity_towards(team: Team, obs: Observation, place: Array, drift: Array | float = 0.0) -> Array:
    """The command that brings each drone to a place which moves at `drift`."""
    gain = _POSITION_GAIN / (1 + 2 * team.latency / team.lag)
    velocity = drift + gain * (place - obs["position"] + (team.lag + team.latency) * (drift - obs["velocity"]))
    return velocity / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True) / team.max_speed, 1.0)


class Decisions:
    """`Deciding` on the compact observation. `channel` opens a named channel of the radio, with a share of it."""

    tracked: Tracked | None = None

    def __init__(
        self, team: Team, channel: Callable[[str, float], Channel], layout: RowLayout, obs: Observation
    ) -> None:
        rows = len(obs["time"])
        self._team = team
        self._layout = layout
        self._observer = Observer(channel("main", 1.0), layout, obs)
        self._messages = LearnedMessages(channel("messages", 1.0), layout, obs) if layout.message else None
        self._velocity = np.zeros((rows, 3))
        self._place = obs["position"].astype(float)
        self._drift = np.zeros((rows, 3))
        self._decided_at = np.zeros(rows)

    def restart(self, obs: Observation, rows: Array) -> None:
        self._place[rows] = obs["position"][rows]
        self._observer.restart(rows)
        if self._messages:
            self._messages.restart(rows)

    def observe(self, obs: Observation, due: Array) -> Array:
        rows = self._observer.observe(obs, due)
        if not self._messages:
            return rows
        inbox = self._messages.read(obs)
        for vector in (inbox[..., :3], inbox[..., 3:6]):
            vector[:] = self._observer.to_frame(vector)
        return np.hstack([rows, inbox.reshape(len(due), -1)])

    def act(self, obs: Observation, action: Array, due: Array) -> None:
        layout = self._layout
        action = np.clip(np.asarray(action, float), -1.0, 1.0)
        self._decided_at[due] = obs["time"][due]
        if layout.picks:
            way, drift = self._observer.picked(action[:, :3])
            self._place[due] = obs["position"][due]
            self._place[due, : self._team.dim] += way[due]
            self._drift[due, : self._team.dim] = drift[due]
        elif layout.place:
            way = self._observer.to_world(layout.place * action[:, :3])
            way[:, self._team.dim :] = 0.0
            self._place[due] = (obs["position"] + way)[due]
        else:
            self._velocity[due] = self._observer.to_world(layout.speed * action[:, :3])[due]
            self._place[due], self._drift[due] = (part[due] for part in self._observer.aim())
        if self._messages:
            self._messages.write(obs, action[:, 3:], due)

    def velocity(self, obs: Observation) -> Array:
        if self._messages:
            self._messages.carry(obs)
        return velocity_towards(self._team, obs, *self._aim(obs)) if self._layout.place else self._velocity.copy()

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """The place that the action names, or else the end of the drone's `way`, unless that depends on its links."""
        layout = self._layout
        depends_on_links = self._observer.reads_links or layout.problem not in ("coupled", *SHARED_TARGETS)
        return None if depends_on_links and not layout.place else self._aim(obs)

    def _aim(self, obs: Observation) -> tuple[Array, Array]:
        waited = np.round((obs["time"] - self._decided_at) / self._team.dt) * self._team.dt
        return self._place + waited[:, None] * self._drift, self._drift.copy()
