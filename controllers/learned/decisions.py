"""What a policy's drones see at each decision, and what they do until the next. It serves in training and in flight.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.known_targets import KnownTargets
from flockopt.controllers.learned.layout import SHARED_TARGETS, Layout
from flockopt.controllers.learned.messages import Messages
from flockopt.controllers.learned.observer import Observer
from flockopt.team import Team

__all__ = ["Decisions"]

_POSITION_GAIN = 2.5  # 1/s; with which a drone flies to a place, if its commands are not late


class Decisions:
    """A decision is `observe` and then `act`. `velocity` is called once in every control step, after any decision.

    `channel` opens a named channel of the radio, with a share of its bandwidth.
    """

    def __init__(self, team: Team, channel: Callable[[str, float], Channel], layout: Layout, obs: Observation) -> None:
        rows = len(obs["time"])
        self._team = team
        self._layout = layout
        share = 0.5 if layout.message and layout.tracks and layout.problem == "watch" else 1.0
        self._observer = Observer(channel("main", share), layout, obs)
        self.messages = Messages(channel("messages", share), layout, obs) if layout.message else None
        self._targets = KnownTargets(channel("tracks", share), layout, obs) if layout.tracks else None
        self._velocity = np.zeros((rows, 3))
        self._place = obs["position"].astype(float)
        self._drift = np.zeros((rows, 3))
        self._decided_at = np.zeros(rows)

    def restart(self, obs: Observation, rows: Array) -> None:
        """Forget the episodes of the marked rows."""
        self._place[rows] = obs["position"][rows]
        for part in (self._observer, self.messages, self._targets):
            if part:
                part.restart(rows)

    def observe(self, obs: Observation, due: Array) -> Array:
        """(M, size) float32. What a drone remembers moves on by one period in the rows that are `due`."""
        parts = [self._observer.observe(obs, due, self._place)]
        for source in (self.messages, self._targets):
            if source:
                entries = source.read(obs)
                for vector in (entries[..., :3], entries[..., 3:6]):
                    vector[:] = self._observer.to_frame(vector)
                parts.append(entries.reshape(len(due), -1))
        return np.hstack(parts)

    def act(self, obs: Observation, action: Array, due: Array) -> None:
        """Take the actions, (M, actions), with which the rows that are `due` answer the last observation."""
        layout = self._layout
        action = np.clip(np.asarray(action, float), -1.0, 1.0)
        self._decided_at[due] = obs["time"][due]
        if layout.place:
            way = self._observer.to_world(layout.place * action[:, :3])
            way[:, self._team.dim :] = 0.0
            self._place[due] = (obs["position"] + way)[due]
        else:
            self._velocity[due] = self._observer.to_world(layout.speed * action[:, :3])[due]
            self._place[due], self._drift[due] = (part[due] for part in self._observer.aim())
        if self.messages:
            self.messages.write(obs, action[:, 3:], due)
        if self._targets:
            self._targets.write(due)

    def velocity(self, obs: Observation) -> Array:
        """This control step's command, in m/s on the world's axes."""
        for part in (self.messages, self._targets):
            if part:
                part.carry(obs)
        if not self._layout.place:
            return self._velocity.copy()
        team = self._team
        gain = _POSITION_GAIN / (1 + 2 * team.latency / team.lag)
        velocity = gain * (self._place - obs["position"] - (team.lag + team.latency) * obs["velocity"])
        return velocity / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True) / team.max_speed, 1.0)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """The place that the action names, or else the end of the drone's `way`, unless that depends on its links."""
        layout = self._layout
        depends_on_links = self._observer.reads_links or layout.problem not in ("coupled", *SHARED_TARGETS)
        if depends_on_links and not layout.place:
            return None
        waited = np.round((obs["time"] - self._decided_at) / self._team.dt) * self._team.dt
        return self._place + waited[:, None] * self._drift, self._drift.copy()
