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
from flockopt.controllers.learned.decisions import Decisions
from flockopt.controllers.learned.layout import Layout
from flockopt.envs.batch.worlds import Worlds
from flockopt.errors import InputError
from flockopt.team import Team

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


class _Learner(Controller):
    """The learner's decisions, as a controller that a planner or a filter can wrap."""

    def __init__(self, team: Team, decisions: Decisions) -> None:
        super().__init__(team)
        self._decisions = decisions

    def command(self, obs: Observation) -> Array:
        return self._decisions.velocity(obs)

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self._decisions.goal(obs)


class CompactStreams(Streams):
    decisions: Decisions

    def __init__(self, worlds: Worlds, layout: Layout, aids: Aids) -> None:
        super().__init__(worlds, round(layout.period / worlds.team.dt))
        self._layout = layout
        self._aids = aids
        self._all = np.ones(self.rows, bool)
        self.check(worlds)
        if worlds.team.problem == "coupled":
            self.contact_cost = _CROSSING_CONTACT_COST

    def check(self, worlds: Worlds) -> None:
        super().check(worlds)
        self._layout.require_fit(worlds.team)
        if self._layout.message and worlds.team.silent:
            raise InputError("the drones of this scenario are silent, so their action can hold no message")

    def _act(self, action: Array) -> None:
        self.decisions.act(self._obs, action, self._all)

    def _velocity(self) -> Array:
        return (self._aided or self.decisions).velocity(self._obs)

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is not None:
            self.decisions.restart(obs, rows)
            return self.decisions.observe(obs, rows)
        team = self.worlds.team
        seeds = self._rng.integers(2**40) + np.arange(self.worlds.count)
        self.decisions = Decisions(team, Radio(team, seeds).channel, self._layout, obs)
        self._aided = self._aids.around(_Learner(team, self.decisions))
        if self._aided:
            self._aided.reset(seeds)
        return self._advanced(obs)

    def _advanced(self, obs: Observation) -> Array:
        return self.decisions.observe(obs, self._all)


def compact_env(batches: Sequence[Worlds], layout: Layout, aids: Aids) -> DroneVecEnv:
    parts = [CompactStreams(worlds, layout, aids) for worlds in batches]
    return DroneVecEnv(parts, CompactSpace(layout), layout.actions)
