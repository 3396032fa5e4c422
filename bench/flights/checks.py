"""Assertions for users' own test suites."""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.flights.flight import Flight
from flockopt.bench.flights.pairing import is_env_option
from flockopt.bench.flights.task_check import env_for_check
from flockopt.controllers import Controller, make_controller
from flockopt.controllers.assembly.registry import ControllerLike
from flockopt.controllers.contract import UnknownGainError, reads_ground_truth
from flockopt.envs import FlockEnv
from flockopt.envs.contract.registry import TaskLike
from flockopt.envs.scenarios.loading import ScenarioLike, is_setting
from flockopt.errors import InputError, PairingError

_SCENARIOS = ("forest", "escort", "payload", "hall", "matching")  # one for each task
_SIZE = 12
_STEPS = 30
_LINE = {"num_drones": _SIZE, "graph": "line", "rounds": 1}


def assert_collision_free_tracking(
    controller: ControllerLike,
    scenario: ScenarioLike = "open",
    *,
    seeds: int | Iterable[int] = 1,
    max_slot_error: float | None = None,
    physics: str = "pybullet",
    safety: bool = True,
    planner: bool | None = None,
    **settings: Any,
) -> None:
    """Assert that each episode has no contact and succeeds: as a rule, all drones end within the tolerance.

    `seeds` is a count or a list. `max_slot_error` also bounds the RMS slot error, in metres.
    Further keywords are as for `fly`.

    `controller`, `scenario`, `physics`, `safety` and `planner` are as for `fly`, too.
    """
    __tracebackhide__ = True
    if not (seeds := list(range(seeds) if isinstance(seeds, int) else seeds)):
        raise InputError("give at least one seed")
    for seed in seeds:
        flight = Flight(
            scenario,
            controller,
            seed=seed,
            physics=physics,
            safety=safety,
            planner=planner,
            settings=settings,
            record=False,
        )
        flight.run()
        metrics = flight.metrics()
        where = f"{flight.settings['controller']}, seed {seed}"
        if metrics["collisions"]:
            raise AssertionError(f"{where}: {metrics['first_contact']}")
        if metrics["failure"] in (flight.env.scenario.task.prototype.failure, "interrupted", "all dropped out"):
            own = {"coverage": metrics["coverage"], **flight.env.task_metrics()}
            raise AssertionError(f"{where}: {metrics['failure']}, with {own}")
        if not metrics["success"]:
            tolerance = flight.env.scenario.tolerance
            raise AssertionError(
                f"{where}: a drone ends {metrics['final_error']:.3f} m from its slot, "
                f"over the tolerance of {tolerance:g}"
            )
        if max_slot_error is not None and metrics["slot_error"] is None:
            raise InputError("max_slot_error means nothing for a task with no optimum; leave it out")
        if max_slot_error is not None and metrics["slot_error"] > max_slot_error:
            raise AssertionError(f"{where}: the slot error is {metrics['slot_error']:.4f} m, over {max_slot_error:g}")


def check_controller(controller: ControllerLike, *, task: TaskLike | None = None, **gains: Any) -> None:
    """Assert that a controller or an `optim.Algorithm` is finite, deterministic and local, on every task that it flies.

    Local means that news travels one link a round: on a line of twelve drones with one round a
    step, changing the first drone's row must not move drone k for k - 1 steps.
    With a `task`, such as your own, or a `scenario`, it is checked on that one alone.
    Further keywords are its gains, or failing that those of `make_env`, such as `sensors`.
    """
    __tracebackhide__ = True
    scenario = gains.pop("scenario", None)
    sources = _SCENARIOS if task is None and scenario is None else (scenario,)
    refusals = []
    for source in sources:
        try:
            env, make = _on_a_line(controller, source, task, dict(gains))
        except PairingError as error:
            refusals.append(error)
            continue
        with closing(env):
            policy = make()
            observations, actions = _fly_briefly(env, policy)
            if reads_ground_truth(policy):  # which a replay of its observations does not bring back
                continue
            for label, again in (("after reset()", policy), ("in a new instance", make())):
                if not np.array_equal(actions, _replay(again, observations)):
                    raise AssertionError(
                        f"not deterministic: on {env.team.task}, the same seed gives other actions {label}"
                    )
            if policy.distributed:
                _check_locality(policy, observations, actions)
    if len(refusals) == len(sources):
        raise refusals[0]


def _on_a_line(
    controller: ControllerLike, scenario: ScenarioLike | None, task: TaskLike | None, gains: dict[str, Any]
) -> tuple[FlockEnv, Callable[[], Controller]]:
    """The environment, and a function that makes the controller. What that has no gain for goes to the environment."""
    options = {key: gains.pop(key) for key, value in list(gains.items()) if is_env_option(key, value)}
    settings: dict[str, Any] = {"physics": "fast", "on_collision": "continue"}
    while True:
        env = env_for_check(scenario, task, settings | options | _LINE)
        make = partial(make_controller, controller, env, safety=False, **gains)
        try:
            make()
        except InputError as error:
            env.close()
            name = error.name if isinstance(error, UnknownGainError) else ""
            if name in _LINE:
                raise InputError(f"check_controller sets {name} itself, to test locality") from None
            if not (name == "physics" or is_setting(name) or name in env.scenario.task.prototype.setting_types()):
                raise
            settings[name] = gains.pop(name)
        else:
            return env, make


def _fly_briefly(env: FlockEnv, policy: Controller) -> tuple[list[Observation], Array]:
    observations = [env.reset(seed=0)[0]]
    actions = []
    policy.reset(seed=0)
    for step in range(_STEPS):
        actions.append(policy({key: rows.copy() for key, rows in observations[-1].items()}))
        if not np.isfinite(actions[-1]).all():
            raise AssertionError(f"not finite: on {env.team.task}, the action at step {step} holds NaN or infinity")
        observations.append(env.step(actions[-1])[0])
    return observations[:-1], np.array(actions)


def _check_locality(policy: Controller, observations: list[Observation], actions: Array) -> None:
    steps = _SIZE - 2  # after these, news may have reached the far end
    for source in (0, _SIZE - 1):
        disturbed = [_disturbed(obs, source) for obs in observations[:steps]]
        changed = (_replay(policy, disturbed) != actions[:steps]).any(axis=2)
        for step, drone in np.argwhere(changed):
            if (hops := abs(drone - source)) > step + 1:
                raise AssertionError(
                    f"not local: on {policy.team.task}, drone {drone} reacted to drone {source}, "
                    f"{hops} links away, in step {step + 1}"
                )


def _replay(policy: Controller, observations: list[Observation]) -> Array:
    policy.reset(seed=0)
    return np.array([policy({key: rows.copy() for key, rows in obs.items()}) for obs in observations])


def _disturbed(observation: Observation, drone: int) -> Observation:
    changed = {key: rows.copy() for key, rows in observation.items()}
    for k, (key, rows) in enumerate(changed.items()):
        if rows.dtype == np.float32 and key not in ("time", "link_loss"):
            rows[drone] += 0.1 + 0.01 * k
    return changed
