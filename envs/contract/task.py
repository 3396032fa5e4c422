"""What a task must say of itself.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.marks import Mark
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.contract.settings import checked_settings, setting_types
from flockopt.envs.state import State
from flockopt.errors import InputError
from flockopt.extensible import Extensible, overrides
from flockopt.observation import Key
from flockopt.optim import Quadratic
from flockopt.team import Team

__all__ = ["defines"]


class Task(Extensible):
    """A problem for the team. Every hook is optional; docs/own-task.md works through examples.

    Set `problem` and state each drone's `cost`, and flockopt derives the optimum, the errors and the reward.
    With no known optimum, give `metrics`, `success` and `reward` instead.

    Public class attributes that you add are its `settings`, which keywords and scenarios may change. Each episode
    gets a new copy of the task, on which hooks may keep state. `cost` and `constraints` run on the drones instead,
    and know only the row, the settings and `team`.
    """

    problem: ClassVar[str | None] = None
    """`"consensus"`: one shared point, and each drone flies at it plus its offset. `"coupled"`: a place for each
    drone, as in `navigate`. `"allocation"`: places whose mean meets the demand. `"aggregative"`: a place for each
    drone, whose cost depends on a sum over the team. None: no optimum is known."""
    vectorized: ClassVar[bool] = False
    """True if an aggregative task's hooks take the rows of many drones, and its functions points with leading axes."""
    default_scenario: ClassVar[str] = "open"
    default_controller: ClassVar[str | None] = None
    """By default, an optimizer for its `problem`."""
    defaults: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    """Keys of `[drones]`, `[network]` and `[conditions]` that hold unless the scenario or its preset sets them."""
    sensors: ClassVar[Sequence[Sensor]] = ()
    hands_out_targets: ClassVar[bool] = True
    """False if drones are not told of targets through the `target_` keys."""
    failure: ClassVar[str] = "goal not met"
    """What a flight's metrics say when `success` is False."""

    team: Team
    scenario: Any
    """The `Scenario` that is flown."""
    rng: np.random.Generator
    """Drawn from the episode's seed. Take all randomness from it."""

    def __init__(self, **settings: Any) -> None:
        vars(self).update(checked_settings(self.setting_types(), settings, f"{type(self).__name__}."))

    @classmethod
    def setting_types(cls) -> dict[str, Any]:
        """The name and type of each setting."""
        return setting_types(cast(type, cls), BatchTask)

    def cost(self, row: Observation) -> Any:
        """One drone's private cost, from its row: anything that `optim.ConsensusProblem` takes.

        In an aggregative problem it may also be a function `f(x, total)` of the sum over the team.
        By default it is the squared distance from the centre of the drone's targets, or with none from where it is.
        """
        here = row["position"] - row["offset"] * (self.problem == "consensus")
        target = np.where(row["target_count"][..., None] > 0, row["target_center"], here)
        center = target[..., : self.team.dim].astype(float)
        if self.problem in ("consensus", "aggregative") and self.variables not in (None, self.team.dim):
            raise InputError(f"a task with {self.variables} variables must define cost(row), over as many numbers")
        if self.problem == "aggregative":
            return lambda x: np.square(x - center).sum(axis=-1)
        return Quadratic(2.0, -2.0 * center)

    def constraints(self, row: Observation) -> Sequence[Any]:
        """One drone's private constraints: sets such as `optim.Ball`, or functions g with g(x, t) <= 0."""
        return ()

    @cached_property
    def variables(self) -> int | None:
        """How many numbers a consensus agrees on, or a drone chooses in an aggregative problem, if not one point.

        `cost` and `constraints` take as many.
        """
        return self.team.dim if defines(self, "place") else None

    def place(self, y: Array, row: Observation) -> ArrayLike:
        """Where one drone belongs given `y`. By default at y's first coordinates, plus its offset in a consensus."""
        return y[..., : self.team.dim] + row["offset"][..., : self.team.dim] * (self.problem != "aggregative")

    def shared_region(self, row: Observation) -> Any:
        """A set, such as an `optim.Box`, that bounds the solution and that all drones state alike. None for none."""
        return None

    def pair_constraints(self) -> Mapping[tuple[int, int], Any]:
        """In a coupled problem, for pairs (i, j) of drones the set in which place i less place j must lie.

        All drones know them before take-off. An `optim.Ball` stands for the polytope inside it.
        """
        return {}

    def contribution(self, row: Observation) -> Callable[..., Any] | None:
        """In an aggregative problem, the function of a drone's x that gives its term of the sum. By default x."""
        return None

    def shared_cost(self, row: Observation) -> Callable[..., Any] | None:
        """In an aggregative problem, a function of the sum that all drones state alike. It counts once."""
        return None

    def options(self, row: Observation) -> ArrayLike | None:
        """In an aggregative problem, the only values that a drone's x may take, (C, d). Infinite cost forbids one."""
        return None

    def capacity(self, row: Observation) -> ArrayLike | None:
        """With `options`, what each number of the sum must not exceed. Contributions must then be whole numbers."""
        return None

    def start(self, state: State) -> None:
        """Set up the state of a new episode."""

    def build(self, client: int) -> Sequence[int] | None:
        """Add bodies to the PyBullet client of this id, after `start`, and return their ids. A reset removes them.

        They are sensed, hit and drawn, and move as Bullet simulates them or as your other hooks put them.
        """
        return None

    def keys(self) -> Mapping[str, tuple[int, ...] | Key]:
        """The observation keys that `observe` adds, each with the shape of one drone's row."""
        return {}

    def observe(self, state: State) -> Mapping[str, ArrayLike]:
        """The value of each of `keys`, with a row for each drone."""
        return {}

    def move_targets(self, state: State) -> ArrayLike | None:
        """Where the targets are one step after `state`, (K, 3) or (K, 2). None leaves them alone."""
        return None

    def active(self, state: State) -> ArrayLike | None:
        """Which drones fly from the next step on, (N,) of bool. The others drop out: they hover, silent and unscored.

        None changes nothing. Like `offsets`, it is asked once for each state, before `observe`.
        """
        return None

    def offsets(self, state: State) -> ArrayLike | None:
        """The drones' formation offsets from the next step on, (N, 3) or (N, 2). None leaves them alone."""
        return None

    def terminated(self, state: State) -> bool:
        """Whether the episode ends with this step. `success` then judges it."""
        return False

    def metrics(self, state: State) -> Mapping[str, float]:
        """Numbers that judge this step. They appear in `info`, and a flight reports their means."""
        return {}

    def final_metrics(self, state: State) -> Mapping[str, float | None]:
        """Numbers that judge the whole episode, at its end."""
        return {}

    def success(self, state: State) -> bool:
        """Whether the episode has succeeded, at its end. A contact is a failure all the same.

        By default some drone must be flying, and all that fly be within the scenario's `tolerance` of their places.
        So a task with no optimum never succeeds unless it defines this.
        """
        misses = np.linalg.norm(state.position - state.optimal_position, axis=1)[state.active]
        return len(misses) > 0 and bool((misses < self.scenario.tolerance).all())

    def reward(self, state: State) -> ArrayLike:
        """What each drone earns in this step, (N,), or one number for all. It replaces the term `tracking`."""
        return 0.0

    def marks(self, state: State) -> Sequence[Mark]:
        """What to draw. A rollout keeps the marks, so it replays without the task's code."""
        return ()


class BatchTask(Task):
    """A task that handles all worlds of a batch at once, as the built-in ones do. There is one copy for all.

    It takes its `settings` as a `Task` does. In place of the hooks that take a `State`, it has these.
    """

    has_optimum = True
    """Whether `update_batch` writes `batch.places`."""
    own_reward = False
    """Whether `update_batch` writes `batch.reward`."""
    thread_safe: ClassVar[bool] = False
    """True if `move_batch` and `update_batch` may run on several threads at once, for different worlds."""
    scenario_keys: ClassVar[tuple[str, ...]] = ()
    """Those of a scenario's keys that it reads and that other tasks refuse, as dotted paths."""

    def allocate(self, batch: Batch) -> None:
        """Make room for the state of all worlds, once."""

    def start_batch(self, batch: Batch) -> None:
        """Begin new episodes in `batch.worlds`."""

    def build_world(self, w: int, client: int) -> None:
        """`build` for world `w`."""
        self.build(client)

    def move_batch(self, batch: Batch) -> None:
        """Move targets, before the drones fly a step. `batch.obs` is not filled in yet."""

    def update_batch(self, batch: Batch) -> None:
        """After the sensors: fill in its `keys` of `batch.obs`, and `batch.places` or `batch.reward`.

        It may also write `batch.terminated`, and like `start_batch`, `batch.enabled` and `batch.offset`.
        """

    def batch_metrics(self, batch: Batch) -> Mapping[str, Array]:
        """`metrics` for all worlds, each (W,)."""
        return {}

    def world_final_metrics(self, batch: Batch, w: int) -> Mapping[str, float | None]:
        """`final_metrics` of world `w`."""
        return {}

    def world_success(self, batch: Batch, w: int) -> bool:
        """`success` of world `w`."""
        return bool(batch.max_slot_error[w] < self.scenario.tolerance)

    def world_marks(self, batch: Batch, w: int) -> Array | None:
        """The `marks` of world `w`, as rows (L, 8). None for a task that never draws."""
        return None


def defines(task: Task | type[Task], hook: str) -> bool:
    """Whether the task has its own version of a hook."""
    return overrides(task if isinstance(task, type) else type(task), Task, hook)
