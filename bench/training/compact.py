"""Streams of compact observations: what `drone_vec_env` gives, and what `flockopt train` learns from reward on."""

from collections.abc import Sequence

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.training.spaces import CompactSpace
from flockopt.bench.training.streams import DroneVecEnv, Streams
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned.layout import ACTION_REPEAT, Layout
from flockopt.controllers.learned.observer import Observer
from flockopt.envs.batch.worlds import Worlds

# Where ways to goals cross, the usual cost leaves a policy that would rather risk a contact than go round.
_CROSSING_CONTACT_COST = 200.0


class CompactStreams(Streams):
    def __init__(self, worlds: Worlds, action_repeat: int, layout: Layout) -> None:
        super().__init__(worlds, action_repeat)
        self._layout = layout
        self._all = np.ones(self.rows, bool)
        if worlds.team.problem == "coupled":
            self.contact_cost = _CROSSING_CONTACT_COST

    def _velocity(self, action: Array) -> Array:
        return self._observer.velocity(action)

    def _restarted(self, obs: Observation, rows: Array | None) -> Array:
        if rows is None:
            keys = self._rng.integers(2**40) + np.arange(self.worlds.count)
            self._observer = Observer(Radio(self.worlds.team, keys).channel("main"), self._layout, obs)
            return self._advanced(obs)
        self._observer.restart(rows)
        return self._observer.observe(obs, rows)

    def _advanced(self, obs: Observation) -> Array:
        return self._observer.observe(obs, self._all)


def compact_env(batches: Sequence[Worlds], action_repeat: int = ACTION_REPEAT, relays: bool = False) -> DroneVecEnv:
    layout = Layout.of([worlds.team for worlds in batches], action_repeat, relays)
    return DroneVecEnv([CompactStreams(worlds, action_repeat, layout) for worlds in batches], CompactSpace(layout))
