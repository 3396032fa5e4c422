"""The native Gymnasium vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.envs._spec import PlainSpec
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds, checked_action, scenario_for
from flockopt.envs.contract.registry import TaskLike
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.options import OPTIONS, checked_options, set_target, world_scenarios
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.records import SCORES
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.errors import InputError, unknown
from flockopt.team import CONTROL_RATE, Team


class FlockVectorEnv(VectorEnv[Observation, Array, Array]):
    """`num_envs` worlds stepped as one batch. World i after `reset(seed=s)` is `FlockEnv` with seed s + i.

    `threads` defaults to every core when the batch is large enough to gain from it; results do
    not depend on it, and `make_controller` gives a built-in controller as many. `autoreset_mode` is one of
    Gymnasium's three. `max_episode_steps` truncates an episode as Gymnasium's `TimeLimit` does.
    The other arguments are those of `FlockEnv`.

    `scenario`, `physics`, `task`, `reward` and `sensors` are as for `FlockEnv`. `render_mode` must be None.
    `info["rewards"]` holds what each drone has earned in the step, (worlds, drones).
    """

    spec = PlainSpec()

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Mapping[str, Any] | None = None,
        *,
        physics: str = "fast",
        threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        task: TaskLike | None = None,
        max_episode_steps: int | None = None,
        reward: RewardLike | None = None,
        sensors: Sequence[Sensor] = (),
        **overrides: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError("the vector environment does not render; use gym.make to watch one world")
        if autoreset_mode not in [*AutoresetMode, *(values := [mode.value for mode in AutoresetMode])]:
            raise InputError(unknown("autoreset_mode", autoreset_mode, values))
        self._step_limit = None if max_episode_steps == -1 else max_episode_steps  # -1 is Gymnasium's "no limit"
        if self._step_limit is not None and not (
            isinstance(self._step_limit, int | np.integer) and self._step_limit > 0
        ):
            raise InputError(f"max_episode_steps must be a whole number of at least 1, not {max_episode_steps!r}")
        self.scenario = scenario_for(task, scenario, overrides)
        self._worlds = Worlds(self.scenario, num_envs, physics, threads, reward, sensors)
        self.num_envs = num_envs
        self.team: Team = self._worlds.team
        self.max_steps: int = self._worlds.max_steps
        self.threads: int = self._worlds.threads
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {
            "autoreset_mode": self.autoreset_mode,
            "render_modes": [],
            "render_fps": CONTROL_RATE,
        }
        self.single_observation_space = self._worlds.format.space
        self.single_action_space = gym.spaces.Box(-1.0, 1.0, self._worlds.action.shape[1:], np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(num_envs, bool)
        self._first_contact = np.full(num_envs, None)
        self._has_contact = np.zeros(num_envs, bool)
        self._obs: Observation | None = None

    @property
    def state(self) -> State:
        """The ground truth, with a leading world axis."""
        return self._worlds.state(slice(None))

    @property
    def contacts(self) -> list[tuple[Contact, ...]]:
        """For each world, the first 64 contacts of its episode."""
        return [self._worlds.contacts(w) for w in range(self.num_envs)]

    def resolved_scenario(self, world: int) -> Scenario:
        """The scenario of that world's episode, with everything that was drawn at random written out."""
        return self._worlds.resolved_scenario(world)

    def task_metrics(self, world: int) -> dict[str, float | None]:
        """The task's own metrics of that world's episode so far, as `FlockEnv.task_metrics` gives them."""
        return self._worlds.task_metrics(world)

    def set_target(
        self, k: int, position: ArrayLike, velocity: ArrayLike | None = None, *, world: int | None = None
    ) -> None:
        """Move target `k` of one `world`, or of all, until the next call or that world's next reset.

        `position` is [x, y, z] or [x, y] in metres, or one such row for each world. `velocity` is as for `FlockEnv`.
        """
        if world is not None and not (isinstance(world, int | np.integer) and 0 <= world < self.num_envs):
            raise InputError(f"world {world!r} does not exist; worlds are numbered 0 to {self.num_envs - 1}")
        set_target(
            self._worlds, k, position, velocity, range(self.num_envs) if world is None else range(world, world + 1)
        )

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start new episodes. `options={"reset_mask": mask}` resets only the marked worlds.

        The options `start` and `targets` are as for `FlockEnv`, for all worlds alike or with a leading
        world axis. They last for one episode: an automatic reset draws from the scenario again.
        """
        options = checked_options(options, (*OPTIONS, "reset_mask"))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs)), bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"a list of seeds and a reset_mask need one entry for each of the {self.num_envs} worlds")
        if mask.all():
            obs = self._worlds.format.empty()
        elif self._obs is None:
            raise InputError("the first reset must reset every world")
        else:
            obs = {key: array.copy() for key, array in self._obs.items()}
        chosen = np.flatnonzero(mask).tolist()
        scenarios = world_scenarios(self._worlds, options, chosen)
        for w in chosen:
            if seeds[w] is not None or w not in self._generators:
                self._generators[w] = seeding.np_random(seeds[w])[0]
        self._restart(mask, obs, scenarios)
        self._obs = obs
        return dict(obs), self._info(mask)

    def step(self, actions: Array) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        worlds = self._worlds
        mode = self.metadata["autoreset_mode"]
        if mode == AutoresetMode.DISABLED and self._ended.any():
            raise InputError(f"world {self._ended.argmax()} has ended; reset it with options={{'reset_mask': ...}}")
        self._obs = obs = worlds.step(checked_action(actions, worlds.action.shape, self.team.action))
        if self._ended.any():
            restarted = self._ended.copy()
            self._restart(restarted, obs)
            worlds.episode.scores[restarted, len(SCORES) :] = worlds.episode.terms[restarted] = 0.0
        terminated, truncated, success = worlds.endings()
        judged = terminated | truncated  # a flight that `max_episode_steps` cuts short has no verdict
        if self._step_limit is not None:
            truncated = truncated | (worlds.sim.step >= self._step_limit)
        self._ended = terminated | truncated
        reward: Any = sum(worlds.reward_terms().values())
        verdict = {"is_success": success & judged, "_is_success": judged} if judged.any() else {}
        rewards = _masked({"rewards": worlds.drone_rewards()}, np.ones(self.num_envs, bool))
        if mode != AutoresetMode.SAME_STEP or not self._ended.any():
            return dict(obs), reward, terminated, truncated, self._info() | rewards | verdict
        ended = self._ended
        final_obs = np.full(self.num_envs, None)
        for w in np.flatnonzero(ended).tolist():
            final_obs[w] = {key: row.copy() for key, row in worlds.format.single(obs, w).items()}
        final = _masked({"final_obs": final_obs, "final_info": self._info(ended) | verdict}, ended)
        self._restart(ended, obs)
        return dict(obs), reward, terminated, truncated, self._info() | rewards | final

    def close_extras(self, **kwargs: Any) -> None:
        self._worlds.close()

    def _restart(self, mask: Array, obs: Observation, scenarios: dict[int, Scenario] | None = None) -> None:
        self._worlds.reset({w: self._generators[w] for w in np.flatnonzero(mask).tolist()}, obs, scenarios)
        self._ended = self._ended & ~mask
        self._has_contact = self._has_contact & ~mask

    def _info(self, mask: Array | None = None) -> dict[str, Any]:
        """The info of the marked worlds, or of all, laid out as Gymnasium gathers it from single environments."""
        worlds = self._worlds
        scores = worlds.scores()
        collisions = worlds.sim.collisions.copy()
        terms = worlds.reward_terms()
        if mask is None:
            mask = np.ones(self.num_envs, bool)
        else:
            for array in (*scores.values(), collisions, *terms.values()):
                array[~mask] = 0
        terms = _masked(terms, mask)
        info = _masked(scores | {"reward_terms": terms, "collisions": collisions}, mask)
        if collisions.any():
            hit = collisions > 0
            for w in np.flatnonzero(hit & ~self._has_contact).tolist():
                self._first_contact[w] = str(self._worlds.contacts(w)[0])
                self._has_contact[w] = True
            info |= {"first_contact": np.where(hit, self._first_contact, np.array(None)), "_first_contact": hit}
        return info


def _masked(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    return values | {f"_{key}": mask.copy() for key in values}
