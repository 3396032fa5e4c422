"""What `watch`, `assign`, a user's task, a learner's environment, planning and the checks of an observation cost.

Internal: `scripts` may use the names in `__all__`.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from flockopt.arrays import Observation
from flockopt.bench.speed.timing import side_by_side
from flockopt.bench.training.own_learner import drone_vec_env
from flockopt.controllers import Controller, make_controller
from flockopt.controllers.learned.layout import ACTION_REPEAT
from flockopt.envs import FlockVectorEnv, Scenario, Task, load_scenario
from flockopt.errors import UnavailableError
from flockopt.geometry.solids import Solid
from flockopt.optim import Quadratic
from flockopt.team import CONTROL_RATE

__all__ = ["task_speeds"]

_WORLDS = 256
_FLOWN = 48  # steps in a pass. A step's cost changes along a flight, so all that are compared fly the same ones


class _Quadratic(Task):
    problem = "consensus"

    def cost(self, row: Observation) -> Quadratic:
        return Quadratic(2.0, -2.0 * row["target_center"][..., : self.team.dim].astype(float))


class _Robust(Task):
    problem = "consensus"

    def cost(self, row: Observation) -> Callable[..., float]:
        target = row["target_center"][: self.team.dim]
        return lambda x, t: np.sqrt(np.sum((x - target) ** 2) + 0.04)


class _Idle(Controller):
    """A call of it is the checks of the observation, and little else."""

    def command(self, obs: Observation) -> Any:
        return np.zeros((len(obs["time"]), 3))


class _Flight:
    """A second of flight at each call, with the planner and the filter."""

    def __init__(self, cleanup: ExitStack, worlds: int, scenario: str | Scenario, controller: str, **keys: Any) -> None:
        self.envs = cleanup.enter_context(closing(FlockVectorEnv(worlds, scenario, threads=1, **keys)))
        self._policy = make_controller(controller, self.envs)
        self.observation = self.envs.reset(seed=0)[0]

    def __call__(self) -> None:
        for _ in range(_FLOWN):
            self.observation = self.envs.step(self._policy(self.observation))[0]


def _hovering(cleanup: ExitStack, scenario: str | Scenario) -> Callable[[], object]:
    envs = cleanup.enter_context(closing(FlockVectorEnv(_WORLDS, scenario, threads=1)))
    envs.reset(seed=0)
    return lambda: envs.step(np.zeros((_WORLDS, 5, 3)))


def _learner_speed() -> dict[str, float]:
    """Nothing without the `rl` extra."""
    keys: dict[str, Any] = {"num_drones": 4, "on_collision": "continue"}
    try:
        streams = drone_vec_env("swap", _WORLDS, seed=0, **keys)
    except UnavailableError:
        return {}
    with closing(streams), closing(FlockVectorEnv(_WORLDS, "swap", threads=1, **keys)) as bare:
        streams.reset()
        bare.reset(seed=0)
        action = np.zeros((_WORLDS, 4, 3))
        steps = {"streams": lambda: streams.step(action.reshape(-1, 3)), "bare": lambda: bare.step(action)}
        took = side_by_side(steps, 0.1)
    return {"drone_vec_env over the bare batch, in flown seconds": ACTION_REPEAT * took["bare"] / took["streams"]}


def _two_floors() -> Scenario:
    """Of 30 m by 30 m, with a hatch in the far corner, for which the search is long."""
    slabs = [([14.4, 15, 2], [28.8, 30, 0.2]), ([29.4, 14.4, 2], [1.2, 28.8, 0.2])]
    return Scenario(
        task="navigate",
        known_map=True,
        drones={"start": [[1, 1, 1]]},
        targets=[{"waypoints": [[0, 1, 2, 3]]}],
        obstacles=[Solid.box(size).scenario_keys() | {"center": center} for center, size in slabs],
        conditions={"geofence": [[0, 0, 0], [30, 30, 4]]},
    )


def _slowest_planning(scenario: Scenario, seconds: int) -> float:
    """In seconds of CPU, over the start of a flight of one drone."""
    took = np.zeros((3, seconds * CONTROL_RATE))
    with closing(FlockVectorEnv(1, scenario, threads=1)) as envs:
        planner = make_controller("direct", envs, safety=False, planner=True)
        for flight in took:
            observation = envs.reset(seed=0)[0]
            for step in range(len(flight)):
                began = time.process_time()
                action = planner(observation)
                flight[step] = time.process_time() - began
                observation = envs.step(action)[0]
    return float(np.median(took, axis=0).max())


def task_speeds() -> dict[str, float]:
    """Ratios, each from the first eight seconds of flights that take turns."""
    tracking = load_scenario("hall", task="track", target_range=None)
    with ExitStack() as cleanup:
        built_in = _Flight(cleanup, _WORLDS, "open", "admm")
        forest = _Flight(cleanup, _WORLDS, "forest", "barrier")
        idle = _Idle(forest.envs.team)
        flights: dict[str, Callable[[], object]] = {
            "watch": _Flight(cleanup, _WORLDS, "hall", "watch"),
            "track": _Flight(cleanup, _WORLDS, tracking, "barrier"),
            "built in": built_in,
            "quadratic": _Flight(cleanup, _WORLDS, "open", "admm", task=_Quadratic),
            "forest": forest,
            "checks": lambda: [idle(forest.observation) for _ in range(_FLOWN)],
            "python": _Flight(cleanup, 1, "open", "admm", task=_Robust),
            "100 watch": _Flight(cleanup, 1, "hall", "watch", num_drones=100),
            "100 assign": _Flight(cleanup, 1, "matching", "assign", num_drones=100),
            "20 lookout": _Flight(cleanup, 1, "lookout", "watch", num_drones=20, on_collision="continue"),
            "40 patrol": _Flight(cleanup, 1, "patrol", "direct", num_drones=40, on_collision="continue"),
        }
        took = side_by_side(flights, 0.0)
        bare = side_by_side({"watch": _hovering(cleanup, "hall"), "track": _hovering(cleanup, tracking)}, 0.1)
    flown = _FLOWN / CONTROL_RATE
    return {
        "cost of watch over track in the hall, environment alone": bare["watch"] / bare["track"],
        "the same with their default controllers": took["watch"] / took["track"],
        "watch with 100 drones and targets, over real time": flown / took["100 watch"],
        "assign with 100 drones and goals, over real time": flown / took["100 assign"],
        "lookout with 20 drones and people, over real time": flown / took["20 lookout"],
        "patrol with 40 drones, over real time": flown / took["40 patrol"],
        "cost of a user's Quadratic task over track": took["quadratic"] / took["built in"],
        "five drones on a plain Python cost, over real time": flown / took["python"],
        "share of checking the observation in a step of forest": took["checks"] / took["forest"],
        "ms of CPU in the slowest step of one drone's planner": 1e3 * _slowest_planning(_two_floors(), 10),
        "the same among people in lanes": 1e3 * _slowest_planning(load_scenario("patrol", num_drones=1), 20),
    } | _learner_speed()
