"""The Gymnasium environment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.envs._info import Info
from flockopt.envs._spec import PlainSpec
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds, checked_action, environment_id, scenario_for
from flockopt.envs.contract.registry import TaskLike
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.options import checked_options, episode_scenario, set_target
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.rendering.display import has_display, require_display
from flockopt.envs.rendering.layers import Insight
from flockopt.envs.scenarios.loading import ScenarioLike, load_scenario
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.errors import InputError, unknown
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid
from flockopt.team import CONTROL_RATE, Team

if TYPE_CHECKING:
    from flockopt.envs.rendering.viewer import Viewer


class FlockEnv(gym.Env[Observation, Array]):
    """A team of quadrotors on one task. docs/tasks.md is its manual.

    Action: `(N, 3)` in [-1, 1], a world-frame velocity as a share of `max_speed`. `action=` chooses another kind.
    Observation: named arrays whose row i holds what drone i can know.
    Reward: the sum of `info["reward_terms"]`.
    Ending: terminated by a contact (unless `on_collision="continue"`), truncated at `duration`.

    `scenario` is a name, a path, a `Scenario` or its keys, and further keywords override its settings.
    `physics` names the engine, and `render_mode` is `human` or `rgb_array`. A `task` of your own replaces
    the scenario's, while a built-in one must be the scenario's. `sensors` add keys to the observation.
    `reward` replaces the built-in reward: a function of an `Outcome`, or `file.py:function`.
    `copy.deepcopy` and pickle give an independent environment in the same state.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": CONTROL_RATE}  # noqa: RUF012
    spec = PlainSpec()

    def __init__(
        self,
        scenario: ScenarioLike | Mapping[str, Any] | None = None,
        *,
        physics: str = "pybullet",
        render_mode: str | None = None,
        task: TaskLike | None = None,
        reward: RewardLike | None = None,
        sensors: Sequence[Sensor] = (),
        **overrides: Any,
    ) -> None:
        if render_mode not in (None, "human", "rgb_array"):
            raise InputError(unknown("render_mode", render_mode, ["human", "rgb_array"]))
        self.scenario: Scenario = scenario_for(task, scenario, overrides)
        self.physics = physics
        self.render_mode = render_mode
        if render_mode == "human":
            require_display()
        # Gymnasium's checker builds every mode that an instance declares, while `gym.make` reads the class's list.
        modes = [mode for mode in self.metadata["render_modes"] if mode != "human" or has_display()]
        self.metadata = self.metadata | {"render_modes": modes}
        self._worlds = Worlds(self.scenario, 1, physics, reward=reward, sensors=sensors)
        self._viewer: Viewer | None = None
        self._resolved: Scenario | None = None
        self.team: Team = self._worlds.team
        self.max_steps: int = self._worlds.max_steps
        self.observation_space = self._worlds.format.space
        self._action_shape = self._worlds.action.shape[1:]
        self.action_space = gym.spaces.Box(-1.0, 1.0, self._action_shape, np.float32)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}  # a copy opens its own when it first renders

    @property
    def state(self) -> State:
        """The ground truth."""
        state = self._worlds.state(0)
        marks = self._worlds.marks(0)
        return state if marks is None else replace(state, marks=marks)

    @property
    def scene(self) -> Scene:
        """All that a drone can hit but the floor and the others, where it is now: ask it for distances and rays."""
        return self._worlds.scene(0)

    @property
    def pybullet_client(self) -> int:
        """The `physicsClientId` of the `pybullet` engine. Bodies that you add are sensed, hit, and outlast resets."""
        return self._worlds.client(0)

    @property
    def bodies(self) -> list[Solid]:
        """The links of the bodies that were added to PyBullet, each in the frame of its row of `state.body_pose`."""
        return self._worlds.bodies(0)

    def is_success(self) -> bool:
        """Whether the episode would be a success if it ended now."""
        return not self.contacts and self._worlds.task.world_success(self._worlds.batch(), 0)

    def task_metrics(self) -> dict[str, float | None]:
        """The task's own metrics of this episode so far: means over its steps, and those of the whole episode."""
        return self._worlds.task_metrics(0)

    @property
    def contacts(self) -> tuple[Contact, ...]:
        """The first 64 contacts of this episode."""
        return self._worlds.contacts(0)

    def resolved_scenario(self) -> Scenario:
        """This episode's scenario, with everything that was drawn for its start written out."""
        if self._resolved is None:
            self._resolved = self._worlds.resolved_scenario(0)
        return self._resolved

    def set_target(self, k: int, position: ArrayLike, velocity: ArrayLike | None = None) -> None:
        """Move target `k` to `position`, [x, y, z] in metres, where it stays until the next call or reset.

        With [x, y] it keeps its height. The drones sense the change in the next step. A target that is moved
        in step after step is seen to have the velocity of that motion, unless you give a `velocity` in m/s.
        """
        set_target(self._worlds, k, position, velocity, range(1))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode. Two `options` replace the scenario's own for this episode, in metres.

        `start` is a point for each drone. `targets` holds a point, rows [t, x, y, z] or a table with
        `waypoints` for each target, or one for all of them. Any other option is refused.
        """
        scenario = episode_scenario(self._worlds, checked_options(options))
        super().reset(seed=seed)
        obs = self._worlds.format.empty()
        self._worlds.reset({0: self.np_random}, obs, {0: scenario})
        self._resolved = None
        if self.render_mode == "human":
            self.render()
        return self._worlds.format.single(obs), self._info()

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        obs = self._worlds.step(checked_action(action, self._action_shape, self.team.action)[None])
        terminated, truncated, success = self._worlds.endings()
        info = self._info(bool(success[0]) if terminated[0] or truncated[0] else None)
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
        speed = self.metadata["render_fps"] / CONTROL_RATE
        return self._viewer.show(
            self.resolved_scenario(), self.state, speed, self.contacts, Insight(bodies=self.bodies)
        )

    def close(self) -> None:
        self._worlds.close()
        if self._viewer is not None:
            self._viewer.close()

    def _info(self, success: bool | None = None) -> Info:
        info = self._worlds.single_scores()
        info["collisions"] = int(self._worlds.sim.collisions[0])
        if info["collisions"]:
            info["first_contact"] = str(self.contacts[0])
        if success is not None:
            info["is_success"] = success
        return Info.of(info)


def make_env(scenario: ScenarioLike = "open", **keywords: Any) -> gym.Env[Observation, Array]:
    """`gym.make` with the id that fits the scenario's task.

    `physics`, `render_mode`, `reward`, `sensors`, `max_episode_steps` and `disable_env_checker` go to `gym.make`.
    Further keywords override the scenario's settings, such as its `task`.
    """
    for_gym = ("physics", "render_mode", "reward", "sensors", "max_episode_steps", "disable_env_checker")
    options = {key: keywords.pop(key) for key in for_gym if key in keywords}
    loaded = load_scenario(scenario, **keywords)
    return gym.make(environment_id(loaded), scenario=loaded, **options)
