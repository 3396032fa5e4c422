"""`check_task`, for users' own test suites."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.envs import FlockEnv, Task
from flockopt.envs.contract.registry import TaskLike, find_task
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import FlockoptError
from flockopt.extensible import MisspeltHookError
from flockopt.optim import Function
from flockopt.optim.aggregative.stated import AggregativeStatement
from flockopt.optim.problems.placement import shared_variables

_STEPS = 24
_PROBES = 4  # points at which each cost is tried
_GRADIENT_TOLERANCE = 1e-4


def check_task(task: TaskLike, scenario: ScenarioLike | None = None, **settings: Any) -> None:
    """Assert that a task's hooks return the right shapes, that it is deterministic, and that its costs are sound.

    A cost is sound if it depends on its drone's row alone, and any gradient or Hessian that it gives is right.
    The task is flown for half a second in `scenario`, by default its own, which `settings` override.
    They are the keywords of `make_env`.
    """
    __tracebackhide__ = True
    with _as_assertion("bad hook", MisspeltHookError):
        name = find_task(task)
    make = partial(env_for_check, scenario, name, {"physics": "fast", "on_collision": "continue"} | settings)
    with _as_assertion("bad hook"), closing(make()) as env, closing(make()) as twin:
        objective: Any = env.team.objective
        problem = objective and objective.problem
        if problem == "aggregative":
            _check_aggregative(objective, env)
        rows = _rows(env.reset(seed=0)[0]) if problem and problem != "aggregative" else []
        before = [_sample(objective, row) for row in rows]
        flight = list(_fly(env, 0))
        list(_fly(env, 1))
        for row, values in reversed(list(zip(rows, before, strict=True))):
            if not np.array_equal(values, _sample(objective, row)):
                raise AssertionError(_changed_cost(objective, row))
        for label, again in (("after reset()", env), ("in a new environment", twin)):
            for (what, first), (_, second) in zip(flight, _fly(again, 0), strict=True):
                if not np.array_equal(first, second, equal_nan=True):
                    raise AssertionError(
                        f"not deterministic: the same seed gives another {what} {label}; "
                        "draw from self.rng, and keep state on self"
                    )
        for drone, row in enumerate(rows):
            for label, function in _functions(objective, row):
                _check_derivatives(function, row, _width(objective), f"the {label} of drone {drone}")


def _check_aggregative(task: Task, env: FlockEnv) -> None:
    obs = {key: rows.copy() for key, rows in env.reset(seed=0)[0].items()}
    drones = np.arange(task.team.num_drones)
    statement = AggregativeStatement(task, task.team.dim, drones.tolist())
    before = statement.sample(obs, drones)
    list(_fly(env, 1))
    if not np.array_equal(before, statement.sample(obs, drones)):
        raise AssertionError("not local: the same row gives other values later, so a hook reads more than its row")
    alone = [statement.sample(obs, drones[i : i + 1]) for i in drones]
    if task.vectorized and not np.allclose(before, np.hstack(alone)):
        raise AssertionError("not local: a drone's values change when the hooks are given the other drones' rows too")


def env_for_check(scenario: ScenarioLike | None, task: TaskLike | None, keywords: dict[str, Any]) -> FlockEnv:
    """From the keywords of `make_env`. A check flies a few steps of its own choosing, and needs no wrapper."""
    for_wrappers = ("max_episode_steps", "disable_env_checker")
    return FlockEnv(scenario, task=task, **{key: value for key, value in keywords.items() if key not in for_wrappers})


@contextmanager
def _as_assertion(fault: str, kind: type[Exception] = FlockoptError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        raise AssertionError(f"{fault}: {error}") from error


def _fly(env: FlockEnv, seed: int) -> Iterator[tuple[str, Array]]:
    """Everything that the task has a say in, through a short flight under random actions."""
    env.reset(seed=seed)
    actions = np.random.default_rng(seed).uniform(-0.5, 0.5, (_STEPS, *np.asarray(env.state.action).shape))
    for action in actions:
        obs, reward, terminated, *_ = env.step(action)
        state = env.state
        yield "position of the targets", state.target_position
        yield from ((f"observation {key!r}", rows) for key, rows in obs.items())
        yield "ending", np.array(terminated, float)
        yield "optimum", state.optimal_position.round(6)
        yield "reward", np.round(reward, 6)
        yield "set of marks", np.zeros(0) if state.marks is None else state.marks
    yield from ((f"metric {name!r}", np.array(value, float)) for name, value in env.task_metrics().items())
    yield "verdict", np.array(env.is_success(), float)


def _rows(obs: Observation) -> list[Observation]:
    return [{key: rows[i].copy() for key, rows in obs.items()} for i in range(len(obs["time"]))]


def _functions(task: Task, row: Observation) -> Iterator[tuple[str, Function]]:
    """The cost, and the constraints that are functions. Each hook gets its own copy of the row."""
    stated = [("cost", task.cost({key: value.copy() for key, value in row.items()}))]
    constraints = task.constraints({key: value.copy() for key, value in row.items()})
    stated += [("constraint", each) for each in (constraints if isinstance(constraints, list | tuple) else ())]
    for label, each in stated:
        if isinstance(each, Function) or callable(each):
            yield label, each if isinstance(each, Function) else Function(each)


def _width(task: Task) -> int:
    """How many numbers its cost takes."""
    return shared_variables(task) or task.team.dim


def _probes(row: Observation, dim: int) -> Array:
    return np.append(row["position"], np.zeros(dim))[:dim] + np.random.default_rng(0).normal(0.0, 0.5, (_PROBES, dim))


def _sample(task: Task, row: Observation) -> list[float]:
    points = _probes(row, _width(task))
    return [function.value(x, float(row["time"])) for _, function in _functions(task, row) for x in points]


def _changed_cost(task: Task, row: Observation) -> str:
    if not np.array_equal(_sample(task, row), _sample(task, row)):
        return (
            "not deterministic: the same row gives another cost each time. It holds hidden randomness, "
            "or remembers rows that it has seen"
        )
    return (
        "not local: the same row gives another cost once the world has moved on, so the cost reads more than its "
        "row. Hand the drone what it needs through keys() and observe(), or a Sensor"
    )


def _check_derivatives(function: Function, row: Observation, dim: int, label: str) -> None:
    """Against central differences. A point on a kink may differ, so most of the points must."""
    time = float(row["time"])
    orders: list[tuple[str, Callable[..., Any], Callable[..., Any]]] = [
        ("gradient", function.gradient, function.value),
        ("Hessian", function.hessian, function.gradient),
    ]
    for name, derivative, integral in orders:
        misses = []
        for x in _probes(row, dim):
            given = derivative(x, time)
            differences = np.array([(integral(x + e, time) - integral(x - e, time)) / 2e-4 for e in 1e-4 * np.eye(dim)])
            if np.abs(given - differences).max() > _GRADIENT_TOLERANCE * max(np.abs(differences).max(), 1.0):
                misses.append(f"at x = {x.round(3)} it is {given.round(4)}, and should be {differences.round(4)}")
        if len(misses) >= _PROBES // 2:
            raise AssertionError(f"wrong {name}: for {label}, {misses[0]}")
