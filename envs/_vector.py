"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from flockopt.arrays import Array, Observation
from flockopt.envs.batch.records import REWARD_TERMS, SCORES
from flockopt.envs.batch.worlds import State, Worlds, checked_action, scenario_for
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, unknown
from flockopt.team import Team


class FlockVectorEnv(VectorEnv[Observation, Array, Array]):
    """`num_envs` worlds stepped as one batch. World i after `reset(seed=s)` is `FlockEnv` with seed s + i.

    `threads` defaults to every core when the batch is large enough to gain from it; results do
    not depend on it. Further keywords override the scenario's settings.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | None = None,
        *,
        physics: str = "fast",
        threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        task: str | None = None,
        **overrides: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError("the vector environment does not render; use gym.make to watch one world")
        if autoreset_mode not in [*AutoresetMode, *(values := [mode.value for mode in AutoresetMode])]:
            raise InputError(unknown("autoreset_mode", autoreset_mode, values))
        self.scenario = scenario_for(task, scenario, overrides)
        self._worlds = Worlds(self.scenario, num_envs, physics, threads)
        self.num_envs = num_envs
        self.team: Team = self._worlds.team
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode), "render_modes": []}
        self.single_observation_space = self._worlds.format.space
        self.single_action_space = gym.spaces.Box(-1.0, 1.0, (self.team.num_drones, 3), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(num_envs, bool)
        self._obs: Observation | None = None

    @property
    def state(self) -> State:
        """The ground truth, with a leading world axis."""
        return self._worlds.state(slice(None))

    @property
    def contacts(self) -> list[tuple[Contact, ...]]:
        """For each world, the first 64 contacts of its episode."""
        return [self._worlds.contacts(w) for w in range(self.num_envs)]

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """`options={"reset_mask": mask}` resets only the marked worlds."""
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"a list of seeds and a reset_mask need one entry for each of the {self.num_envs} worlds")
        if mask.all():
            obs = self._worlds.format.empty()
        elif self._obs is None:
            raise InputError("the first reset must reset every world")
        else:
            obs = {key: array.copy() for key, array in self._obs.items()}
        for w in np.flatnonzero(mask).tolist():
            if seeds[w] is not None or w not in self._generators:
                self._generators[w] = seeding.np_random(seeds[w])[0]
        self._restart(mask, obs)
        self._obs = obs
        return dict(obs), self._info()

    def step(self, actions: Array) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        worlds, mode = self._worlds, self.metadata["autoreset_mode"]
        if mode == AutoresetMode.DISABLED and self._ended.any():
            raise InputError(f"world {self._ended.argmax()} has ended; reset it with options={{'reset_mask': ...}}")
        self._obs = obs = worlds.step(checked_action(actions, (self.num_envs, self.team.num_drones, 3)))
        if self._ended.any():
            restarted = self._ended.copy()
            self._restart(restarted, obs)
            worlds.episode.scores[restarted, len(SCORES) :] = 0.0
        terminated, truncated, success = worlds.endings()
        self._ended = terminated | truncated
        info = self._info()
        reward = np.sum([info["reward_terms"][term] for term in REWARD_TERMS], axis=0)
        if self._ended.any():
            ended = self._ended.copy()
            info |= {"is_success": success & ended, "_is_success": ended}
            if mode == AutoresetMode.SAME_STEP:
                final = np.full(self.num_envs, None)
                for w in np.flatnonzero(ended).tolist():
                    final[w] = {key: row.copy() for key, row in worlds.format.single(obs, w).items()}
                self._restart(ended, obs)
                info = self._info() | {
                    "final_obs": final,
                    "_final_obs": ended,
                    "final_info": info,
                    "_final_info": ended,
                }
        return dict(obs), reward, terminated, truncated, info

    def close_extras(self, **kwargs: Any) -> None:
        self._worlds.close()

    def _restart(self, mask: Array, obs: Observation) -> None:
        self._worlds.reset({w: self._generators[w] for w in np.flatnonzero(mask).tolist()}, obs)
        self._ended = self._ended & ~mask

    def _info(self) -> dict[str, Any]:
        scores, everyone = self._worlds.episode.scores.T.copy(), np.ones(self.num_envs, bool)

        def masked(values: dict[str, Any]) -> dict[str, Any]:
            return values | {f"_{key}": everyone for key in values}

        terms = masked(dict(zip(REWARD_TERMS, scores[len(SCORES) :], strict=True)))
        info = dict(zip(SCORES, scores, strict=False))
        return masked(info | {"reward_terms": terms, "collisions": self._worlds.sim.collisions.copy()})
