"""The kernel that runs after the physics in a control step."""

from flockopt.arrays import Array
from flockopt.envs.batch.paths import evaluate
from flockopt.envs.batch.solids import move_solids
from flockopt.envs.physics.contacts import is_calm
from flockopt.envs.records import NEXT_CHANGE, PATH_VELOCITY, TOP_SPEED, EpisodeState, SimState
from flockopt.envs.sensing import beacons, links, near, neighbors, own_state, targets
from flockopt.envs.sensing.neighbors import Grid
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.kernel import ZERO, inlined, kernel, store, subroutine
from flockopt.team import CONTROL_RATE

_DRONES_IN_CACHE = 1024


@subroutine
def _follow_paths(sim: SimState, episode: EpisodeState, w: int, time: float) -> None:
    first = episode.first
    target = episode.target[w]
    for k in range(len(target)):
        moved_at = episode.moved_at[w, k]
        evaluate(episode, w, k, time, target[k] if moved_at < 0 else episode.target_path[w, k], 0)
        if 0 <= moved_at < sim.step[w] - 1:
            store(target[k], ZERO, PATH_VELOCITY)
    if time >= episode.upkeep[w, NEXT_CHANGE] or episode.upkeep[w, TOP_SPEED] >= 0:
        move_solids(sim.scene, episode, w, time)
    if time == 0 or first[-1] - first[-2] > 1:  # a path of one waypoint stays where it was read at take-off
        evaluate(episode, w, len(first) - 2, time, episode.guide[w], 0)


@kernel
def perceive(
    sim: SimState, episode: EpisodeState, obs: ObservationArrays, grid: Grid, worlds: Array, steps_flown: int
) -> None:
    """Stage by stage, so that few memory streams are open at once, over as many worlds as stay in cache."""
    block = max(_DRONES_IN_CACHE // sim.body.shape[1], 1)
    for start in range(0, len(worlds), block):
        _perceive_block(sim, episode, obs, grid, worlds[start : start + block], steps_flown)


@inlined
def _perceive_block(
    sim: SimState, episode: EpisodeState, obs: ObservationArrays, grid: Grid, worlds: Array, steps_flown: int
) -> None:
    for w in worlds:
        sim.step[w] += steps_flown
        _follow_paths(sim, episode, w, sim.step[w] / CONTROL_RATE)
    for w in worlds:
        neighbors.index(grid, sim.body[w])
        neighbors.find_near(sim, grid, w)
        sim.calm[w] = is_calm(sim, w, max(episode.upkeep[w, TOP_SPEED], 0.0))
        links.find_links(sim, episode, grid, w, sim.step[w] / CONTROL_RATE)
    run = len(worlds) if (worlds[-1] - worlds[0] + 1 == len(worlds)) else 1  # worlds come in rising order
    for k in range(0, len(worlds), run):
        own_state.clear_lists(obs, worlds[k], worlds[k] + run)
    for w in worlds:
        own_state.sense_self(sim, episode, obs, w)
    for w in worlds:
        near.sense_near(sim, obs, w)
    for w in worlds:
        if sim.params.hands_out_targets:
            neighbors.index(grid, sim.body[w])
            targets.sense_targets(sim, episode, obs, grid, w)
    for w in worlds:
        beacons.sense_links(sim, episode, obs, w)
