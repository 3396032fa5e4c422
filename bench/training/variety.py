"""Variants of a scenario with other team sizes, graphs, links, sensing and targets."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from flockopt.envs import Scenario, load_scenario
from flockopt.errors import InputError

_CHOICES: dict[str, list[Any]] = {
    "num_drones": [2, 3, 4, 6, 8, 10, 12, 12, 14, 16],
    "graph": ["ring", "ring", "ring", "ring", "line", "complete", "random", "unbalanced"],
    "loss": [0.0, 0.0, 0.0, 0.1, 0.3, 0.3],
    "delay": [0.0, 0.0, 0.0, 0.05, 0.1, 0.1, 0.2],
    "preset": [None, None, None, None, "mocap", "lighthouse"],
}
_FEW_TARGETS_PERIOD = 4  # one in so many variants of `track` has few targets
# With few targets, a careless estimator is unstable on bad links. One that knows only those is too bold on good ones.
_FEW_TARGETS_LINKS = ({"loss": 0.3, "delay": 0.1}, {"loss": 0.0, "delay": 0.0}, {"loss": 0.3, "delay": 0.1})
_TARGET_SPEED = 0.2  # m/s
_SPELLINGS = {"count": "num_drones", "edges": "graph", "range": "graph"}


def varied(
    scenarios: Sequence[Scenario], count: int, fixed: Collection[str], seed: Any, largest: int | None = None
) -> list[Scenario]:
    """The scenarios, and then variants of them in turn, `count` in all. The settings in `fixed` stay as they are.

    With `largest`, teams have from three to so many drones, on a course too.
    """
    rng = np.random.default_rng(seed)
    variants = list(scenarios)
    kept = {_SPELLINGS.get(name, name) for name in (key.rpartition(".")[2] for key in fixed)}
    choices = _CHOICES | ({"num_drones": list(range(3, largest + 1))} if largest else {})
    while len(variants) < count:
        scenario = scenarios[len(variants) % len(scenarios)]
        own = {"num_drones"} if scenario.drones.start or (scenario.course and not largest) else set()
        own |= {"graph"} if scenario.network.range or scenario.network.edges else set()
        for key, values in choices.items():
            value = values[rng.integers(len(values))]
            if key not in kept | own and value is not None:
                with suppress(InputError), warnings.catch_warnings(action="ignore"):  # not every value fits
                    scenario = load_scenario(scenario, **{key: value})
        if scenario.task == "track" and "targets" not in kept and len(variants) % _FEW_TARGETS_PERIOD == 0:
            links = _FEW_TARGETS_LINKS[len(variants) // _FEW_TARGETS_PERIOD % len(_FEW_TARGETS_LINKS)]
            links = {key: value for key, value in links.items() if key not in kept}
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                scenario = load_scenario(scenario, targets=_few_targets(scenario.duration, rng), **links)
        variants.append(scenario)
    return variants


def _few_targets(duration: float, rng: np.random.Generator) -> list[dict[str, Any]]:
    """One or two targets on an arc, so that most drones sense none and must relay what they hear."""
    times = np.linspace(0, duration, 8)
    headings = rng.uniform(0, 2 * np.pi) + rng.uniform(-0.15, 0.15) * times
    moves = _TARGET_SPEED * times[1] * np.column_stack([np.cos(headings), np.sin(headings)])
    path = moves.cumsum(axis=0) - moves[0]
    return [{"waypoints": np.column_stack([times, path + 0.3 * k]).tolist()} for k in range(rng.choice([1, 1, 2]))]
