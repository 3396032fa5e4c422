"""What a task must say of itself."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from flockopt.arrays import Array, Observation

if TYPE_CHECKING:
    from flockopt.envs.records import EpisodeState, SimState
    from flockopt.envs.scenarios.schema import Settings


class Task(ABC):
    """A goal for the team: what it adds to the observation, and where each drone is best placed.

    Errors and reward follow from those places, in `scoring.py`.
    """

    default_scenario: ClassVar[str]
    default_controller: ClassVar[str]
    own_settings: ClassVar[tuple[str, ...]] = ()
    """The scenario keys, as dotted paths, that no other task takes."""
    in_formation: ClassVar[bool] = False
    """Whether the team flies as one shape around all its targets, rather than each drone to its own."""

    def __init__(self, scenario: "Settings") -> None:
        self.scenario = scenario

    def keys(self, link_slots: int) -> dict[str, tuple[int, ...]]:
        """The observation keys that this task adds, each with the shape of one drone's row. They are float32."""
        return {}

    @abstractmethod
    def update(self, sim: "SimState", episode: "EpisodeState", obs: Observation, worlds: Array) -> None:
        """Fill in this task's keys of `obs` and the optimum, `episode.places`, for the listed worlds.

        It runs after sensing, and may run on several threads at once for different worlds.
        """
