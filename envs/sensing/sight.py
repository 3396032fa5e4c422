"""Lines of sight among a world's obstacles."""

from flockopt.envs.records import EpisodeState, SimState
from flockopt.geometry.queries import solids_between
from flockopt.kernel import inlined, load


@inlined
def obstacles_between(sim: SimState, w: int, i: int, j: int, most: int) -> int:
    """How many obstacles lie between the centres of drones `i` and `j`, counting no further than `most`."""
    return solids_between(sim.scene, w, load(sim.body[w, i]), load(sim.body[w, j]), most, -1)


@inlined
def in_line_of_sight(sim: SimState, episode: EpisodeState, w: int, i: int, k: int) -> bool:
    """Whether nothing hides target `k` from drone `i`. Its own body does not."""
    if not sim.params.occlusion:
        return True
    return not solids_between(sim.scene, w, load(sim.body[w, i]), load(episode.target[w, k]), 1, episode.solid_of[k])
