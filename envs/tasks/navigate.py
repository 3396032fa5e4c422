"""`navigate`: each drone is drawn to its own target and to its neighbours, inside moving bounds."""

from typing import Any

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.records import bounded
from flockopt.kernel import Vec, add, kernel, load, store, sub
from flockopt.observation import BOUND
from flockopt.optim.problems.closed_forms import navigate_places


class Navigate(BatchTask):
    """Each drone flies to its own target."""

    problem = "coupled"
    default_scenario = "swap"
    scenario_keys = ("cohesion", "bounds")
    thread_safe = True

    def update_batch(self, batch: Batch) -> None:
        fill_bounds(self.scenario, batch)
        low = batch.obs["bounds_low"]
        high = batch.obs["bounds_high"]
        cohesion = self.scenario.cohesion
        _place(batch.target_center, batch.offset, batch.links, cohesion, low, high, batch.places, batch.worlds)


def fill_bounds(scenario: Any, batch: Batch) -> None:
    """The keys of a coupled problem."""
    x, y, z = (*scenario.bounds.size, BOUND)[:3] if scenario.bounds else (2 * BOUND,) * 3
    _fill_bounds(batch.guide, (x / 2, y / 2, z / 2), batch.obs["bounds_low"], batch.obs["bounds_high"], batch.worlds)


@kernel
def _fill_bounds(guide: Array, half_size: Vec, low: Array, high: Array, worlds: Array) -> None:
    for w in worlds:
        center = bounded(load(guide[w]))
        for i in range(low.shape[1]):
            store(low[w, i], bounded(sub(center, half_size)))
            store(high[w, i], bounded(add(center, half_size)))


@kernel
def _place(
    goal: Array, offset: Array, links: Array, cohesion: float, low: Array, high: Array, places: Array, worlds: Array
) -> None:
    for w in worlds:
        navigate_places(goal[w], offset[w], links[w], cohesion, low[w, 0], high[w, 0], places[w])
