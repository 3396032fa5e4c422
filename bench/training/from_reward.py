"""The recipe of `ippo`: the deep set, learned from reward alone on the environment of `drone_vec_env`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from flockopt.arrays import Array
from flockopt.bench.training.compact import Aids, compact_env
from flockopt.bench.training.networks import pilot_arrays
from flockopt.bench.training.recipe import Recipe, deep_set_ppo, deep_set_sac
from flockopt.bench.training.spaces import layout_of
from flockopt.bench.training.vec_env import DroneVecEnv
from flockopt.controllers.learned.layout import SHARED_TARGETS, RowLayout
from flockopt.controllers.learned.policy import COMPACT
from flockopt.envs import Scenario
from flockopt.envs.batch.worlds import Worlds
from flockopt.team import TASK_PROBLEMS

_PLACE = 2.0  # m; of an action of 1
_PLACE_STREAMS = 240
_GAMMA = 0.9
_OWN_REWARD_GAMMA = 0.96  # a task's own reward says nothing of the way to where it is earned


class RewardRecipe(Recipe):
    format = COMPACT

    def _names_places(self, scenario: Scenario) -> bool:
        """Behind the planner, which goes where the action says. A velocity would leave it the first target's place.

        In `assign` the place is a goal that the action picks: a blend of the ways to several ends on none.
        """
        return self.safety and TASK_PROBLEMS.get(scenario.task) in SHARED_TARGETS

    def _stream_count(self, scenario: Scenario) -> int:
        return _PLACE_STREAMS if self._names_places(scenario) else super()._stream_count(scenario)

    def _environment(self, batches: Sequence[Worlds]) -> DroneVecEnv:
        relays = self.algo != "ippo" and batches[0].team.problem == "assignment"
        layout = RowLayout.of([worlds.team for worlds in batches], relays=relays)
        if not self._names_places(batches[0].scenario):
            return compact_env(batches, layout, Aids(self.safety))
        layout = replace(layout, period=2 * layout.period, place=_PLACE, picks=layout.problem == "assignment")
        return compact_env(batches, layout, Aids(self.safety), by_contribution=True)

    def _learner(self, seed: int) -> Any:
        view_of = partial(layout_of(self.env.observation_space).view, torch)
        env: VecEnv = self.env
        gamma = _GAMMA
        if not self.env.parts[0].shaped:  # and its size is unknown
            gamma = _OWN_REWARD_GAMMA
            env = VecNormalize(env, norm_obs=False, gamma=gamma)
        if self.is_sac:
            return deep_set_sac(env, self.env.parts, view_of, seed)
        return deep_set_ppo(env, view_of, seed, gamma)

    def arrays(self) -> dict[str, Array]:
        return pilot_arrays(self.model)

    def record(self) -> dict[str, Any]:
        return super().record() | {"layout": layout_of(self.env.observation_space).to_dict()}
