"""The two ends of training with a learner of one's own: the environment, and the controller that comes of it."""

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from flockopt.controllers import Controller
from flockopt.controllers.learned.compact import Actor, FunctionController, Memoryless
from flockopt.controllers.learned.layout import ACTION_REPEAT, RowLayout
from flockopt.envs import Sensor, load_scenario
from flockopt.envs.batch.reward import RewardLike
from flockopt.envs.batch.worlds import Worlds, scenario_for
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, missing_extra

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def drone_vec_env(
    scenario: ScenarioLike | Sequence[ScenarioLike] | None = None,
    num_envs: int = 16,
    *,
    seed: int | None = None,
    action_repeat: int = ACTION_REPEAT,
    physics: str = "fast",
    reward: RewardLike | None = None,
    sensors: Sequence[Sensor] = (),
    message: int = 0,
    place: float | None = None,
    safety: bool | dict[str, float] = False,
    planner: bool | dict[str, float] | None = None,
    stagger: bool = False,
    **overrides: Any,
) -> "VecEnv":
    """A Stable-Baselines3 `VecEnv` of `num_envs` worlds, in which every drone is one stream. It needs the `rl` extra.

    A stream's observation is a short vector in the drone's own frame of reference. Its action is a velocity in that
    frame, as a share of `max_speed`, and stands for `action_repeat` control steps. docs/training.md describes both,
    and the reward. Episodes go on after a contact, and last at most 20 s unless you give a `duration`.

    `message` adds so many numbers to the action, which go to the graph neighbours through the scenario's links.
    With `place`, the action is a place to fly to, and 1 means so many metres away. `safety` and `planner` are as for
    `make_controller`, and are off by default. `stagger` cuts the first episodes short at random, so that the worlds are
    out of phase: that suits training, and would spoil an evaluation.

    A list of scenarios of one task gives `num_envs` worlds of each. `physics`, `reward`, `sensors` and the
    overrides, such as `task`, are as for `make_env`. A `seed` that is given to the model replaces this one.
    """
    try:
        from flockopt.bench.training.compact import Aids, compact_env
        from flockopt.bench.training.streams import for_training
    except ModuleNotFoundError as error:
        raise missing_extra("drone_vec_env", "rl") from error
    for name, value, least in (("num_envs", num_envs, 1), ("action_repeat", action_repeat, 1), ("message", message, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if place is not None and (isinstance(place, bool) or not (isinstance(place, Real) and 0 < place < math.inf)):
        raise InputError(f"place must be the metres that an action of 1 stands for, such as 2.5, not {place!r}")
    if overrides.get("on_collision", "continue") != "continue":
        warnings.warn("on_collision is ignored: a contact costs reward, and the episode goes on", stacklevel=2)
    sources: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
    scenarios = [
        scenario_for(overrides.get("task"), None, overrides) if each is None else load_scenario(each, **overrides)
        for each in sources
    ]
    if len({each.task for each in scenarios}) != 1:
        raise InputError("a policy learns one task: give scenarios that share theirs")
    scenarios = [for_training(each, overrides.get("duration")) for each in scenarios]
    make_worlds = partial(Worlds, count=int(num_envs), physics=physics, reward=reward, sensors=sensors)
    batches = [make_worlds(each) for each in scenarios]
    layout = RowLayout.of([worlds.team for worlds in batches], int(action_repeat))
    env = compact_env(batches, replace(layout, message=int(message), place=float(place or 0)), Aids(safety, planner))
    env.stagger = stagger
    env.make_worlds = make_worlds
    env.seed(seed)
    return env


def from_sb3(model: Any, env: "VecEnv | None" = None, *, name: str | None = None) -> type[Controller]:
    """A policy that was trained on `drone_vec_env`, as a controller for `fly`, `bench` and `make_agent`.

    `model` is a Stable-Baselines3 model or policy, a torch module, or a function from observations (drones, size)
    to actions (drones, 3), with any message after those. A model or a module is copied as it is now, and acts
    deterministically. sb3-contrib's `RecurrentPPO` keeps a state for each drone.

    `env` is the environment that it was trained on. Give it for a loaded model that needs the statistics of a
    `VecNormalize` or the frames of a `VecFrameStack`, and for a module or a function that sends messages, names places
    or is to fly other settings than it was trained on.
    `name` is what reports call the controller.
    """
    actor, layout = _actor(model, env)
    label = name or getattr(model, "__name__", type(model).__name__).strip("<>")
    members = {
        "actor": actor,
        "layout": layout,
        "__doc__": "A policy of your own.",
        "__module__": __name__,
    }
    return type(label, (FunctionController,), members)


def _actor(model: Any, env: "VecEnv | None") -> tuple[Actor, RowLayout | None]:
    """The actor, and the layout of its observations if that is known."""
    if env is None and inspect.isroutine(model):  # spares it the import of torch
        return Memoryless(model), None
    try:
        from flockopt.bench.training.actors import actor_of
    except ModuleNotFoundError as error:
        raise missing_extra("from_sb3 on anything but a function", "rl") from error
    return actor_of(model, env)
