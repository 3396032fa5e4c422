"""`track`: min sum |y - T_i|^2 over one shared point y. Drone i flies at y plus its offset."""

from flockopt.arrays import Array, Observation
from flockopt.envs.batch.records import EpisodeState, SimState
from flockopt.envs.tasks.task import Task
from flockopt.kernel import ZERO, add, kernel, load, store
from flockopt.optim.problems.closed_forms import track_places


class Track(Task):
    default_scenario, default_controller = "open", "barrier"
    in_formation = True

    def update(self, sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
        _update(episode, worlds)


@kernel
def _update(episode: EpisodeState, worlds: Array) -> None:
    for w in worlds:
        offset, places = episode.offset[w], episode.places[w]
        if not track_places(episode.goal[w], episode.counted[w], offset, places):
            center = ZERO  # nobody senses a target: measure against all of them
            for target in episode.target[w]:
                center = add(center, load(target), 1 / episode.target.shape[1])
            for i in range(len(places)):
                store(places[i], add(center, load(offset[i])))
