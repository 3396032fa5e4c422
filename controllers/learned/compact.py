"""Controllers that fly a policy on the compact observation.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import Controller, refuse_silence
from flockopt.controllers.learned.decisions import Decisions
from flockopt.controllers.learned.layout import Layout
from flockopt.errors import InputError, PairingError
from flockopt.team import Team

__all__ = ["Actor", "FunctionController", "Memoryless"]


class Actor(Protocol):
    """A policy. Each drone keeps `memory_size` numbers for it, which are zero when an episode begins."""

    @property
    def memory_size(self) -> int: ...

    def __call__(self, rows: Array, memory: Array) -> tuple[Any, Array]:
        """The actions and the new memory."""


@dataclass(frozen=True)
class Memoryless:
    """A function from observations to actions, as an `Actor`."""

    function: Callable[[Array], Any]
    memory_size = 0

    def __call__(self, rows: Array, memory: Array) -> tuple[Any, Array]:
        return self.function(rows), memory


class CompactController(Controller):
    """Each drone decides once in the layout's `period`, by `actor`, and keeps to that action in between."""

    thread_safe = True

    def __init__(self, team: Team, layout: Layout, actor: Actor, /, **gains: Any) -> None:
        super().__init__(team, **gains)
        layout.require_fit(team)
        if layout.relays or layout.message:
            refuse_silence(team)
        self._layout = layout
        self._actor = actor
        self._action_repeat = max(round(layout.period / team.dt), 1)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._decisions = Decisions(self.team, self._channel, self._layout, obs)
            self._steps = np.zeros(count, int)
            self._memory = np.zeros((count, self._actor.memory_size), np.float32)
        else:
            self._decisions.restart(obs, rows)
            self._steps[rows] = self._memory[rows] = 0

    def command(self, obs: Observation) -> Array:
        due = self._steps % self._action_repeat == 0
        self._steps += 1
        if due.any():
            rows = self._decisions.observe(obs, due)
            action, memory = self._actor(rows, self._memory)
            if np.shape(action) != (wanted := (len(rows), self._layout.actions)):
                raise InputError(
                    f"the policy must turn observations of shape {rows.shape} into actions of shape {wanted}, "
                    f"not {tuple(np.shape(action))}"
                )
            self._memory[due] = memory[due]
            self._decisions.act(obs, action, due)
        return self._decisions.velocity(obs)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self._decisions.goal(obs)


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
