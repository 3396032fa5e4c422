"""Streams of compact observations: what `drone_vec_env` gives, and what `flockopt train` learns from reward on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.training.spaces import CompactSpace
from flockopt.bench.training.streams import Streams
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers import Controller, Planner, SafetyFilter
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned.compact import DecidingController, whole_command
from flockopt.controllers.learned.decisions import Deciding, Decisions
from flockopt.controllers.learned.layout import RowLayout
from flockopt.envs.batch.worlds import Worlds
from flockopt.errors import InputError

# Where ways to goals cross, the usual cost leaves a policy that would rather risk a contact than go round.
_CROSSING_CONTACT_COST = 200.0


class Aids(NamedTuple):
    """What stands between the policy and the drones, as for `make_controller`."""

    safety: bool | dict[str, float] = False
    planner: bool | dict[str, float] | None = None

    def around(self, controller: Controller) -> Controller | None:
        if self.safety is not False:
            gains = self.safety if isinstance(self.safety, dict) else {}
            return SafetyFilter(controller, planner=True if self.planner is None else self.planner, **gains)
        if self.planner is None or self.planner is False:
            return None
        return Planner(controller, **self.planner if isinstance(self.planner, dict) else {})


class CompactStreams(Streams):
    decisions: Deciding

    def __init__(self, worlds: Worlds, layout: RowLayout, aids: Aids, by_contribution: bool = False) -> None:
        """`by_contribution` pays a difference reward in `watch`, unless the user has given a reward."""
        super().__init__(worlds, round(layout.period / worlds.team.dt))
        self._layout = layout
        self._aids = aids
        self._all = np.ones(self.rows, bool)
        self._by_contribution = by_contribution and worlds.earned is None and worlds.team.problem == "watch"
        self.check(worlds)
        if worlds.team.problem == "coupled":
            self.contact_cost = _CROSSING_CONTACT_COST

    def check(self, worlds: Worlds) -> None:
        super().check(worlds)
        self._layout.require_fit(worlds.team)
        if self._layout.message and worlds.team.silent:
            raise InputError("the drones of this scenario are silent, so their action can hold no message")

    def _earned(self) -> Array:
        """A difference reward is what the team would lose without the drone: the targets that it alone sees."""
        if not self._by_contribution:
            return super()._earned()
        in_view = self.worlds.task.in_view  # type: ignore[attr-defined]
        return (in_view & (in_view.sum(axis=1, keepdims=True) == 1)).sum(axis=2)

    def _act(self, action: Array) -> None:
        self.decisions.act(self._obs, action, self._all)

    def _velocity(self) -> Array:
        return whole_command(self._aided, self._obs) if self._aided else self.decisions.velocity(self._obs)

    def _open_decisions(self, radio: Radio, obs: Observation, learner: Controller) -> Deciding:
        return Decisions(radio.team, radio.channel, self._layout, obs)

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is not None:
            self.decisions.restart(obs, rows)
            return self.decisions.observe(obs, rows)
        team = self.worlds.team
        seeds = self._rng.integers(2**40) + np.arange(self.worlds.count)
        learner = DecidingController(team)
        self.decisions = learner.decisions = self._open_decisions(Radio(team, seeds), obs, learner)
        self._aided = self._aids.around(learner)
        if self._aided:
            self._aided.reset(seeds)
        return self._advanced(obs)

    def _advanced(self, obs: Observation) -> Array:
        return self.decisions.observe(obs, self._all)


def compact_env(batches: Sequence[Worlds], layout: RowLayout, aids: Aids, by_contribution: bool = False) -> DroneVecEnv:
    parts = [CompactStreams(worlds, layout, aids, by_contribution) for worlds in batches]
    return DroneVecEnv(parts, CompactSpace(layout), layout.actions)
