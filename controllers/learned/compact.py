"""Controllers that fly a policy on the compact observation.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.contract import Controller, refuse_silence
from flockopt.controllers.learned.layout import SHARED_TARGETS, Layout
from flockopt.controllers.learned.observer import Observer
from flockopt.errors import InputError, PairingError
from flockopt.team import Team

__all__ = ["FunctionController"]

Actor = Callable[[Array], Any]


class CompactController(Controller):
    """Each drone decides once in the layout's `period`, by `actor`, and holds that velocity in between."""

    thread_safe = True

    def __init__(self, team: Team, layout: Layout, actor: Actor, /, **gains: Any) -> None:
        super().__init__(team, **gains)
        layout.require_fit(team)
        if layout.relays:
            refuse_silence(team)
        self._layout = layout
        self._actor = actor
        self._action_repeat = max(round(layout.period / team.dt), 1)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._observer = Observer(self._channel("main"), self._layout, obs)
            self._steps = np.zeros(count, int)
            self._held = np.zeros((count, 3))
            self._aim = np.zeros((2, count, 3))
        else:
            self._observer.restart(rows)
            self._steps[rows] = 0

    def command(self, obs: Observation) -> Array:
        due = self._steps % self._action_repeat == 0
        self._steps += 1
        if due.any():
            action = self._act(self._observer.observe(obs, due))
            self._held[due] = self._observer.velocity(action)[due]
            self._aim[:, due] = np.array(self._observer.aim())[:, due]
        return self._held.copy()

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """Where a drone's place does not depend on its links, the end of its `way`. Otherwise it names no place."""
        if self._observer.reads_links or self._layout.problem not in ("coupled", *SHARED_TARGETS):
            return None
        place, drift = self._aim
        waited = (self._steps - 1) % self._action_repeat * self.team.dt
        return place + waited[:, None] * drift, drift.copy()

    def _act(self, rows: Array) -> Array:
        action = np.asarray(self._actor(rows), float)
        if action.shape != (len(rows), 3):
            raise InputError(
                f"the policy must turn observations of shape {rows.shape} into actions of shape {(len(rows), 3)}, "
                f"not {action.shape}"
            )
        return action


class FunctionController(CompactController):
    """The base of the classes that `from_sb3` makes. Without a `layout`, it takes that of the team that it flies."""

    actor: ClassVar[Actor]
    layout: ClassVar[Layout | None]
    thread_safe = False

    def __init__(self, team: Team, **gains: Any) -> None:
        kind = type(self)
        if kind.layout and kind.layout.planar and not team.planar:
            raise PairingError("it was trained in planar flight, and has not learned to choose its height")
        super().__init__(team, kind.layout or Layout.of([team]), kind.actor, **gains)
