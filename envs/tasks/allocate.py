"""`allocate`: min sum w_i |x_i - T_i|^2, with the team's mean position at the demand."""

from typing import Any, NamedTuple

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.task import BatchTask
from flockopt.envs.records import PATH_VELOCITY, bounded
from flockopt.kernel import kernel, load, store
from flockopt.optim.problems.closed_forms import allocate_places


class Allocate(BatchTask):
    """Each drone stays near its target, while the team's mean position meets a demand."""

    problem = "allocation"
    default_scenario = "payload"
    scenario_keys = ("demand", "drones.weights")
    thread_safe = True

    def update_batch(self, batch: Batch) -> None:
        fill_demand(self.scenario, batch)
        _place(batch.target_center, batch.obs["demand"], batch.weight, batch.active, batch.places, batch.worlds)


class _Keys(NamedTuple):
    weight: Array
    link_weight: Array
    demand: Array
    demand_velocity: Array


def fill_demand(scenario: Any, batch: Batch) -> None:
    """The keys of an allocation problem. Without a `demand`, each drone's share of it is its own target."""
    keys = _Keys._make(batch.obs[key] for key in _Keys._fields)
    _fill_weights(batch.weight, batch.links, keys, batch.worlds)
    own_velocity = batch.obs["target_center_velocity"]
    _fill_demand(scenario.demand is not None, batch.guide, batch.target_center, own_velocity, keys, batch.worlds)


@kernel
def _fill_weights(weight: Array, links: Array, keys: _Keys, worlds: Array) -> None:
    for w in worlds:
        for i in range(len(weight)):
            keys.weight[w, i] = weight[i]
            for slot, j in enumerate(links[w, i]):
                keys.link_weight[w, i, slot] = weight[j] if j >= 0 else 0.0


@kernel
def _fill_demand(shared: bool, guide: Array, own: Array, own_velocity: Array, keys: _Keys, worlds: Array) -> None:
    for w in worlds:
        for i in range(own.shape[1]):
            store(keys.demand[w, i], bounded(load(guide[w]) if shared else load(own[w, i])))
            velocity = load(guide[w], PATH_VELOCITY) if shared else load(own_velocity[w, i])
            store(keys.demand_velocity[w, i], bounded(velocity))


@kernel
def _place(goal: Array, demand: Array, weight: Array, active: Array, places: Array, worlds: Array) -> None:
    for w in worlds:
        allocate_places(goal[w], demand[w], weight, active[w], places[w])
