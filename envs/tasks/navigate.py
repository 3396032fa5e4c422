"""`navigate`: each drone is drawn to its own target and to its neighbours, inside moving bounds."""

from flockopt.arrays import Array, Observation
from flockopt.envs.records import BOUND, EpisodeState, SimState, bounded
from flockopt.envs.tasks.task import Task
from flockopt.kernel import Vec, add, kernel, load, store, sub
from flockopt.optim.problems.closed_forms import navigate_places


class Navigate(Task):
    default_scenario, default_controller = "swap", "graph-qp"
    own_settings = ("cohesion", "bounds")

    def keys(self, link_slots: int) -> dict[str, tuple[int, ...]]:
        return {"bounds_low": (3,), "bounds_high": (3,)}

    def update(self, sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        bounds = self.scenario.bounds
        x, y, z = (*bounds.size, BOUND)[:3] if bounds else (2 * BOUND,) * 3
        _update(episode, self.scenario.cohesion, (x / 2, y / 2, z / 2), obs["bounds_low"], obs["bounds_high"], worlds)


@kernel
def _update(episode: EpisodeState, cohesion: float, half_size: Vec, low: Array, high: Array, worlds: Array) -> None:
    for w in worlds:
        center = bounded(load(episode.guide[w]))
        for i in range(low.shape[1]):
            store(low[w, i], bounded(sub(center, half_size)))
            store(high[w, i], bounded(add(center, half_size)))
        goal, offset, links = episode.goal[w], episode.offset[w], episode.links[w]
        navigate_places(goal, offset, links, cohesion, low[w, 0], high[w, 0], episode.places[w])
