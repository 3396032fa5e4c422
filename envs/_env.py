"""The Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs.batch.records import REWARD_TERMS, SCORES
from flockopt.envs.batch.worlds import State, Worlds, checked_action, scenario_for
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.scenarios import resolving
from flockopt.envs.scenarios.loading import ScenarioLike, load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.errors import InputError, unknown
from flockopt.team import CONTROL_RATE, Team

if TYPE_CHECKING:
    from flockopt.envs.rendering.viewer import Viewer


class _Metadata:
    """Gymnasium's metadata. An environment on a machine without a display does not offer `human`.

    Its checker builds every declared mode, while `gym.make` reads the class's list.
    """

    def __get__(self, env: object, owner: type) -> dict[str, Any]:
        from flockopt.envs.rendering.display import has_display

        modes = ["human", "rgb_array"] if env is None or has_display() else ["rgb_array"]
        return {"render_modes": modes, "render_fps": CONTROL_RATE}


class FlockEnv(gym.Env[Observation, Array]):
    """A team of quadrotors on one task. docs/tasks.md is its manual.

    Action: `(N, 3)` in [-1, 1], a world-frame velocity as a share of `max_speed`.
    Observation: named arrays whose row i holds what drone i can know.
    Reward: the sum of `info["reward_terms"]`.
    Ending: terminated by a contact (unless `on_collision="continue"`), truncated at `duration`.

    Further keywords override the scenario's settings.
    """

    metadata = _Metadata()

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        physics: str = "pybullet",
        render_mode: str | None = None,
        task: str | None = None,
        **overrides: Any,
    ) -> None:
        if render_mode not in (None, "human", "rgb_array"):
            raise InputError(unknown("render_mode", render_mode, ["human", "rgb_array"]))
        self.scenario: Scenario = scenario_for(task, scenario, overrides)
        self.physics, self.render_mode = physics, render_mode
        if render_mode == "human":
            from flockopt.envs.rendering.display import require_display

            require_display()
        self._worlds = Worlds(self.scenario, 1, physics)
        self._viewer: Viewer | None = None
        self._scenery: Scenario | None = None
        self.team: Team = self._worlds.team
        self.max_steps: int = self._worlds.max_steps
        self.observation_space = self._worlds.format.space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.team.num_drones, 3), np.float32)
        self._action_shape = (self.team.num_drones, 3)

    @property
    def state(self) -> State:
        """The ground truth."""
        return self._worlds.state(0)

    @property
    def contacts(self) -> tuple[Contact, ...]:
        """The first 64 contacts of this episode."""
        return self._worlds.contacts(0)

    def resolved_scenario(self) -> Scenario:
        """This episode's scenario, with everything that was drawn at random written out."""
        if self._scenery is None:
            self._scenery = Scenario(**resolving.resolve(self.scenario.to_dict(), self._worlds.layouts[0]))
        return self._scenery

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        obs = self._worlds.format.empty()
        self._worlds.reset({0: self.np_random}, obs)
        self._scenery = None
        if self.render_mode == "human":
            self.render()
        return self._worlds.format.single(obs), self._info()

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        obs = self._worlds.step(checked_action(action, self._action_shape)[None])
        info = self._info()
        terminated, truncated, success = self._worlds.endings()
        if terminated[0] or truncated[0]:
            info["is_success"] = bool(success[0])
        if self.render_mode == "human":
            self.render()
        reward = sum(info["reward_terms"].values())
        return self._worlds.format.single(obs), reward, bool(terminated[0]), bool(truncated[0]), info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._viewer is None:
            from flockopt.envs.rendering.viewer import Viewer

            self._viewer = Viewer(gui=self.render_mode == "human")
        return self._viewer.show(self.resolved_scenario(), self.state)

    def close(self) -> None:
        self._worlds.close()
        if self._viewer is not None:
            self._viewer.close()

    def _info(self) -> dict[str, Any]:
        scores = self._worlds.episode.scores[0].tolist()
        info: dict[str, Any] = dict(zip(SCORES, scores, strict=False))
        info["reward_terms"] = dict(zip(REWARD_TERMS, scores[len(SCORES) :], strict=True))
        info["collisions"] = int(self._worlds.sim.collisions[0])
        if info["collisions"]:
            info["first_contact"] = str(self.contacts[0])
        return info


def make_env(scenario: ScenarioLike = "open", **keywords: Any) -> gym.Env[Observation, Array]:
    """`gym.make` with the id that fits the scenario's task."""
    options = {key: keywords.pop(key) for key in ("physics", "render_mode") if key in keywords}
    loaded = load_scenario(scenario, **keywords)
    return gym.make(f"flockopt/{loaded.task.title()}-v0", scenario=loaded, **options)
