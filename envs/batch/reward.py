"""A reward of the user's own.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.envs.state import State
from flockopt.errors import InputError
from flockopt.files import load_member

__all__ = ["RewardLike"]


@dataclass(frozen=True)
class Outcome:
    """What a reward function is given after a step. Every array has the leading axes (worlds, drones).

    `state` is the ground truth and `observation` what the drones sense. `action` is a share of `max_speed`.
    `slot_error` and `clearance`, the least gap during the step, are in metres; the error is NaN for a task with no
    optimum. `contacts` counts those that began
    in the step, and `terms` holds the built-in reward's terms by name.
    """

    state: State
    observation: Observation
    action: Array
    slot_error: Array
    clearance: Array
    contacts: Array
    terms: dict[str, Array]


RewardLike = Callable[[Outcome], ArrayLike] | str


class OwnReward:
    """A function of an `Outcome`, or its place as `file.py:function`."""

    def __init__(self, reward: RewardLike) -> None:
        self._reward = reward
        self._function = _find(reward)

    def __reduce__(self) -> tuple[type, tuple[RewardLike]]:
        return OwnReward, (self._reward,)

    def __call__(self, outcome: Outcome) -> Array:
        """Each drone's reward, (worlds, drones)."""
        shape = outcome.slot_error.shape
        given = self._function(outcome)
        earned = np.asarray(given)
        if earned.dtype.kind not in "biuf" or earned.shape not in (shape, shape[:1]):
            found = f"shape {earned.shape}" if earned.dtype.kind in "biuf" else type(given).__name__
            raise InputError(
                f"the reward function must return numbers of shape {shape}, one for each drone of each world, "
                f"or {shape[:1]}, one for each world; it returned {found}"
            )
        if not np.isfinite(earned).all():
            raise InputError("the reward function returned NaN or infinity")
        return np.broadcast_to(earned.reshape(shape[0], -1), shape).astype(float)


def _find(reward: RewardLike) -> Callable[[Outcome], ArrayLike]:
    if callable(reward):
        return reward
    if not isinstance(reward, str) or ".py:" not in reward:
        raise InputError(f"reward must be a function, or file.py:function, not {reward!r}")
    return load_member(reward, "reward", callable)
