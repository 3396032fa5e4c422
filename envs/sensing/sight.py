"""Lines of sight among a world's obstacles."""

from flockopt.envs.records import EpisodeState, SimState
from flockopt.geometry.queries import MOVES, SceneArrays, is_crossed, misses, nearest, present_slots, solids_between
from flockopt.kernel import Vec, inlined, load, sub, subroutine


@inlined
def obstacles_between(sim: SimState, w: int, i: int, j: int, most: int) -> int:
    """How many obstacles lie between the centres of drones `i` and `j`, counting no further than `most`."""
    return solids_between(sim.scene, w, load(sim.body[w, i]), load(sim.body[w, j]), most, -1)


@subroutine
def _is_hidden(scene: SceneArrays, w: int, eye: Vec, target: Vec, body: int) -> bool:
    step = sub(target, eye)
    for slot in present_slots(scene, w):
        solid = scene.solids[w, scene.present[w, slot]]
        if misses(solid, eye, step, 0.0) or scene.present[w, slot] == body or not is_crossed(scene, solid, eye, step):
            continue
        if not solid[MOVES] or nearest(scene, solid, target, 1.0)[0] > 0:
            return True
    return False


@inlined
def in_line_of_sight(sim: SimState, episode: EpisodeState, w: int, i: int, k: int) -> bool:
    """Whether nothing hides target `k` from drone `i`. Its body does not, nor a moving one that holds its centre."""
    if not sim.params.occlusion:
        return True
    return not _is_hidden(sim.scene, w, load(sim.body[w, i]), load(episode.target[w, k]), episode.solid_of[k])
