"""Each paper's own claim, shown in a flight. docs/papers.md has the figures.

Internal: `scripts` may use the names in `__all__`.
"""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.bench.flights.flight import fly
from flockopt.bench.flights.rollout import Rollout
from flockopt.controllers import make_controller
from flockopt.envs import FlockEnv, State, Task

__all__ = ["CLAIMS"]

_SEED = 5000
_WINDOW = 5  # positions, as in Liu's example
_STILL = [[0.25, 0.5], [-0.5, 0.125], [0.125, -0.25], [0.5, 0.25], [4.0, 3.0]]  # the last target has strayed


def _fly(scenario: str, controller: Any, **settings: Any) -> Rollout:
    return fly(scenario, controller, seed=_SEED, physics="fast", **settings)


def _still_targets(shift: float = 0.0) -> list[dict[str, Any]]:
    return [{"waypoints": [[0, x + shift, y, 1]]} for x, y in _STILL]


class Escorted(Task):
    """Each drone keeps the team's centre inside a circle that moves with its own target, and lies beside it."""

    problem = "consensus"

    def constraints(self, row: Observation) -> list[Any]:
        return [optim.Ball(row["target_center"][:2] + np.array([1.2, 0.0]), 1.0)]


def sun() -> dict[str, float]:
    """Curved constraints that move, from a gain that is far too small: (39) raises it, and (6) cannot."""
    flights = {
        name: _fly("open", name, task=Escorted, duration=4, beta=0.5).metrics
        for name in ("adaptive-barrier", "barrier")
    }
    names = ("reference_error", "disagreement", "violation")
    return {f"{controller}: {name} (m)": metrics[name] for controller, metrics in flights.items() for name in names}


def shi() -> dict[str, float]:
    """The time after which the iterate stays within a micrometre of the optimum. `barrier` decays exponentially."""

    def settling(controller: str, shift: float, duration: float, **gains: Any) -> float:
        flight = _fly("open", controller, duration=duration, targets=_still_targets(shift), start=starts, **gains)
        return float(flight["time"][np.flatnonzero(flight["reference_error"] > 1e-6)[-1]])

    starts = [[0.6 * k, 0.0, 1.0] for k in range(len(_STILL))]
    figures = {}
    for shift in (0, 16):
        figures[f"finite-time, targets {shift} m off (s)"] = settling("finite-time", shift, 3.0)
        figures[f"the same with settling_time = 0.5, {shift} m off (s)"] = settling(
            "finite-time", shift, 1.5, settling_time=0.5
        )
        figures[f"barrier, targets {shift} m off (s)"] = settling("barrier", shift, 10.0)
    return figures


class Median(Task):
    """The sum of the coordinates' distances, which has a kink at every target. A slight square rounds its valleys."""

    problem = "consensus"

    def cost(self, row: Observation) -> optim.Function:
        target = row["target_center"][:2].astype(float)
        return optim.Function(
            lambda x: np.abs(x - target).sum() + 0.05 * np.sum((x - target) ** 2),
            lambda x: np.sign(x - target) + 0.1 * (x - target),
        )


def wen() -> dict[str, float]:
    """The team's distance from the targets' median, which is that cost's minimum. Their mean is 0.8 m from it."""
    figures = {}
    for name in ("projection", "finite-time"):
        with closing(FlockEnv("open", physics="fast", targets=_still_targets())) as env:
            policy = make_controller(name, replace(env.team, task="median", objective=Median()))
            obs = env.reset(seed=_SEED)[0]
            misses = []
            for _ in range(round(4 / env.team.dt)):
                obs = env.step(policy(obs))[0]
                goals: Any = policy.last_goal()
                misses.append(np.linalg.norm(goals[:, :2].mean(axis=0) - np.median(_STILL, axis=0)))
        figures[f"{name}: from the median (m)"] = float(np.sqrt(np.mean(np.square(misses[len(misses) // 2 :]))))
    return figures


def santilli() -> dict[str, float]:
    """(7) as printed, on states that are observed two hops away, and on residuals that are sent in a second round."""
    flights = {
        "two-hop observer": _fly("escort", optim.TwoHopKKTFlow(), duration=8).metrics,
        "sent residuals": _fly("escort", "graph-qp", duration=8, form="printed", alpha=1.0).metrics,
    }
    return {f"{label}: reference_error (m)": metrics["reference_error"] for label, metrics in flights.items()}


class SlidingWindow(Task):
    """The team agrees on the targets' centre at the last five steps, inside a square, and flies at the newest."""

    problem = "consensus"
    variables = 2 * _WINDOW
    half_width = 0.5  # m

    def keys(self) -> Mapping[str, tuple[int, ...]]:
        return {"window": (2 * _WINDOW,)}

    def observe(self, state: State) -> Mapping[str, Array]:
        seen = state.target_position[:, :2] + self.rng.uniform(-0.01, 0.01, (self.team.num_drones, 2))
        self._window: Array = np.hstack([seen, self._window[:, :-2]]) if state.time else np.tile(seen, _WINDOW)
        return {"window": self._window}

    def cost(self, row: Observation) -> optim.Quadratic:
        return optim.Quadratic(2.0, -2.0 * row["window"].astype(float))

    def shared_region(self, row: Observation) -> optim.Polytope:
        return optim.Polytope(np.kron([[1.0], [-1.0]], np.eye(2 * _WINDOW)), np.full(4 * _WINDOW, self.half_width))


def liu() -> dict[str, float]:
    """Algorithm 2 on the paper's unbalanced graph. The targets leave the region, and the team stays in it."""
    flight = _fly("directed", "directed-tracking", task=SlidingWindow, duration=6)
    return {
        "directed-tracking: reference_error (m)": flight.metrics["reference_error"],
        "directed-tracking: violation (m)": flight.metrics["violation"],
        "the targets' centre ends outside by (m)": float(
            np.abs(flight["target_position"][-1, :, :2].mean(axis=0)).max() - SlidingWindow.half_width
        ),
    }


CLAIMS: dict[str, Callable[[], dict[str, float]]] = {claim.__name__: claim for claim in (sun, shi, wen, santilli, liu)}
