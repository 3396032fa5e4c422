"""Controllers that fly a policy on the compact observation.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Command
from flockopt.controllers.contract import Controller, refuse_silence
from flockopt.controllers.learned.decisions import Deciding, Decisions
from flockopt.controllers.learned.layout import RowLayout
from flockopt.errors import InputError, PairingError
from flockopt.team import Team

__all__ = ["Actor", "DecidingController", "FunctionController", "Memoryless", "whole_command"]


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


class DecidingController(Controller):
    """It flies what its `decisions` were last told. In training, a planner or a filter wraps one."""

    decisions: Deciding

    def command(self, obs: Observation) -> Array:
        return self.decisions.velocity(obs)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self.decisions.goal(obs)

    def _hand_down(self, command: Command) -> Command:
        command = super()._hand_down(command)
        return command._replace(tracked=self.decisions.tracked) if self._rows else command


def whole_command(controller: Controller, obs: Observation) -> Array:
    """Step the controller, and give its velocity with any yaw rate as a fourth column."""
    velocity = controller.velocity(obs)
    turn = controller._hand_down(Command(velocity)).yaw_rate
    return velocity if turn is None else np.column_stack([velocity, turn])


class CompactController(DecidingController):
    """Each drone decides once in the layout's `period`, by `actor`, and keeps to that action in between."""

    thread_safe = True

    def __init__(self, team: Team, layout: RowLayout, actor: Actor, /, **gains: Any) -> None:
        super().__init__(team, **gains)
        layout.require_fit(team)
        if layout.relays or layout.message:
            refuse_silence(team)
        self._layout = layout
        self._actor = actor
        self._actions = layout.actions
        self._action_repeat = max(round(layout.period / team.dt), 1)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self.decisions = self._open_decisions(obs)
            self._steps = np.zeros(count, int)
            self._memory = np.zeros((count, self._actor.memory_size), np.float32)
        else:
            self.decisions.restart(obs, rows)
            self._steps[rows] = self._memory[rows] = 0

    def _open_decisions(self, obs: Observation) -> Deciding:
        return Decisions(self.team, self._channel, self._layout, obs)

    def command(self, obs: Observation) -> Array:
        due = self._steps % self._action_repeat == 0
        self._steps += 1
        if due.any():
            rows = self.decisions.observe(obs, due)
            action, memory = self._actor(rows, self._memory)
            if np.shape(action) != (wanted := (len(rows), self._actions)):
                raise InputError(
                    f"the policy must turn observations of shape {rows.shape} into actions of shape {wanted}, "
                    f"not {tuple(np.shape(action))}"
                )
            self._memory[due] = memory[due]
            self.decisions.act(obs, action, due)
        return super().command(obs)


class FunctionController(CompactController):
    """The base of the classes that `from_sb3` makes. Without a `layout`, it takes that of the team that it flies."""

    actor: ClassVar[Actor]
    layout: ClassVar[RowLayout | None]
    thread_safe = False

    def __init__(self, team: Team, **gains: Any) -> None:
        kind = type(self)
        if kind.layout and kind.layout.planar and not team.planar:
            raise PairingError("it was trained in planar flight, and has not learned to choose its height")
        super().__init__(team, kind.layout or RowLayout.of([team]), kind.actor, **gains)
