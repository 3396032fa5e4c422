"""Assertions for users' own test suites."""

from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.bench.flights.flight import Flight
from flockopt.controllers import Controller, make_controller
from flockopt.controllers.registry import ControllerLike
from flockopt.envs import FlockEnv
from flockopt.envs.scenarios.loading import ScenarioLike
from flockopt.errors import InputError, PairingError

_SCENARIOS = ("forest", "escort", "payload")  # one for each task
_SIZE, _STEPS = 12, 30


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
    """Assert that each episode has no contact and ends with every drone within the scenario's tolerance.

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
        metrics, where = flight.metrics(), f"{flight.settings['controller']}, seed {seed}"
        if metrics["collisions"]:
            raise AssertionError(f"{where}: {metrics['first_contact']}")
        if not metrics["success"]:
            tolerance = flight.env.scenario.tolerance
            raise AssertionError(
                f"{where}: a drone ends {metrics['final_error']:.3f} m from its slot, "
                f"over the tolerance of {tolerance:g}"
            )
        if max_slot_error is not None and metrics["slot_error"] > max_slot_error:
            raise AssertionError(f"{where}: the slot error is {metrics['slot_error']:.4f} m, over {max_slot_error:g}")


def check_controller(controller: ControllerLike, **gains: Any) -> None:
    """Assert that a controller or an `optim.Algorithm` is finite, deterministic and local, on every task that it flies.

    Local means that news travels one link a round: on a line of twelve drones with one round a
    step, changing the first drone's row must not move drone k for k - 1 steps.
    """
    __tracebackhide__ = True
    refusals = []
    for scenario in _SCENARIOS:
        with closing(
            FlockEnv(scenario, physics="fast", num_drones=_SIZE, graph="line", rounds=1, on_collision="continue")
        ) as env:
            try:
                policy = make_controller(controller, env, safety=False, **gains)
            except PairingError as error:
                refusals.append(error)
                continue
            task, observations = env.team.task, [env.reset(seed=0)[0]]
            policy.reset(seed=0)
            actions = []
            for step in range(_STEPS):
                actions.append(policy({key: rows.copy() for key, rows in observations[-1].items()}))
                if not np.isfinite(actions[-1]).all():
                    raise AssertionError(f"not finite: on {task}, the action at step {step} holds NaN or infinity")
                observations.append(env.step(actions[-1])[0])
            for label, again in (
                ("after reset()", policy),
                ("in a new instance", make_controller(controller, env, safety=False, **gains)),
            ):
                if not np.array_equal(actions, _replay(again, observations[:-1])):
                    raise AssertionError(f"not deterministic: on {task}, the same seed gives other actions {label}")
            for source in (0, _SIZE - 1) if policy.distributed else ():
                changed = (_replay(policy, [_disturbed(obs, source) for obs in observations[:-1]]) != actions).any(
                    axis=2
                )
                for step, drone in np.argwhere(changed):
                    if (hops := abs(drone - source)) > step + 1:
                        raise AssertionError(
                            f"not local: on {task}, drone {drone} reacted to drone {source}, "
                            f"{hops} links away, in step {step + 1}"
                        )
    if len(refusals) == len(_SCENARIOS):
        raise refusals[0]


def _replay(policy: Controller, observations: list[Observation]) -> Array:
    policy.reset(seed=0)
    return np.array([policy({key: rows.copy() for key, rows in obs.items()}) for obs in observations])


def _disturbed(observation: Observation, drone: int) -> Observation:
    changed = {key: rows.copy() for key, rows in observation.items()}
    for k, (key, rows) in enumerate(changed.items()):
        if rows.dtype == np.float32 and key != "time":
            rows[drone] += 0.1 + 0.01 * k
    return changed
