"""`allocate`: min sum w_i |x_i - T_i|^2, with the team's mean position at the demand."""

from typing import NamedTuple

from flockopt.arrays import Array, Observation
from flockopt.envs.records import PATH_VELOCITY, EpisodeState, SimState, bounded
from flockopt.envs.tasks.task import Task
from flockopt.kernel import kernel, load, store
from flockopt.optim.problems.closed_forms import allocate_places


class _Keys(NamedTuple):
    weight: Array
    link_weight: Array
    demand: Array
    demand_velocity: Array


class Allocate(Task):
    default_scenario, default_controller = "payload", "allocation"
    own_settings = ("demand", "drones.weights")

    def keys(self, link_slots: int) -> dict[str, tuple[int, ...]]:
        return {"weight": (), "link_weight": (link_slots,), "demand": (3,), "demand_velocity": (3,)}

    def update(self, sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        keys = _Keys._make(obs[key] for key in _Keys._fields)
        _update(episode, keys, obs["target_center_velocity"], self.scenario.demand is not None, worlds)


@kernel
def _update(episode: EpisodeState, keys: _Keys, target_velocity: Array, has_demand: bool, worlds: Array) -> None:
    for w in worlds:
        for i, weight in enumerate(episode.weight):
            demand, drift = load(episode.goal[w, i]), load(target_velocity[w, i])
            if has_demand:
                demand, drift = load(episode.guide[w]), load(episode.guide[w], PATH_VELOCITY)
            keys.weight[w, i] = weight
            store(keys.demand[w, i], bounded(demand))
            store(keys.demand_velocity[w, i], bounded(drift))
            for slot, j in enumerate(episode.links[w, i]):
                keys.link_weight[w, i, slot] = episode.weight[j] if j >= 0 else 0.0
        allocate_places(episode.goal[w], keys.demand[w], episode.weight, episode.active[w], episode.places[w])
