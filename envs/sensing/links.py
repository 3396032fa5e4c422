"""Which drones are active, and who hears whom."""

from flockopt.arrays import Array
from flockopt.envs.records import OUTAGE_DRONE, OUTAGE_END, OUTAGE_PEER, OUTAGE_START, EpisodeState, SimState
from flockopt.envs.sensing.neighbors import Grid, keep_nearest, query, squared_distance
from flockopt.envs.sensing.sight import obstacles_between
from flockopt.kernel import inlined, load, subroutine


@inlined
def _slot_of(row: Array, name: int) -> int:
    for slot in range(len(row)):
        if row[slot] == name:
            return slot
    return -1


@inlined
def _choose_nearest(sim: SimState, active: Array, grid: Grid, w: int, i: int) -> None:
    count = 0
    for hit in range(query(grid, sim.body[w], load(sim.body[w, i]), sim.params.link_range)):
        j = grid.found[hit]
        if j != i and active[j]:
            count = keep_nearest(grid.choice[i], grid.choice_distance, count, j, grid.squared[hit])


@subroutine
def _link_by_range(sim: SimState, episode: EpisodeState, grid: Grid, w: int) -> None:
    """Link drones that are among each other's nearest. A link keeps its slot while it lasts."""
    links = episode.links[w]
    active = episode.active[w]
    choice = grid.choice
    choice[:] = -1
    for i in range(len(links)):
        if active[i]:
            _choose_nearest(sim, active, grid, w, i)
    for i in range(len(links)):
        for slot, j in enumerate(links[i]):
            if j >= 0 and (_slot_of(choice[i], j) < 0 or _slot_of(choice[j], i) < 0):
                links[i, slot] = -1
        for j in choice[i]:
            if j >= 0 and _slot_of(choice[j], i) >= 0 and _slot_of(links[i], j) < 0:
                links[i, _slot_of(links[i], -1)] = j


@inlined
def _cut(links: Array, receiver: int, sender: int) -> None:
    slot = _slot_of(links[receiver], sender)
    if slot >= 0:
        links[receiver, slot] = -1


@subroutine
def _cut_unsensed(sim: SimState, links: Array, w: int) -> None:
    """A silent drone knows a graph neighbour only while it senses it."""
    for i in range(len(links)):
        for slot, j in enumerate(links[i]):
            if j < 0:
                continue
            reach = sim.sensing_range[i] + sim.radius[j]
            hidden = sim.params.occlusion and obstacles_between(sim, w, i, j, 1) > 0
            if hidden or squared_distance(load(sim.body[w, i]), load(sim.body[w, j]), False) > reach * reach:
                links[i, slot] = -1


@subroutine
def _weaken(sim: SimState, episode: EpisodeState, w: int) -> None:
    for i in range(episode.links.shape[1]):
        for slot, j in enumerate(episode.links[w, i]):
            walls = 0
            if j >= 0:
                walls = obstacles_between(sim, w, i, j, sim.scene.solids.shape[1])
            episode.link_loss[w, i, slot] = 1.0 - (1.0 - sim.params.wall_loss) ** float(walls)


@inlined
def _link_by_graph(episode: EpisodeState, w: int) -> None:
    active = episode.active[w]
    for i in range(len(active)):
        for slot, j in enumerate(episode.graph[i]):
            episode.links[w, i, slot] = j if j >= 0 and active[i] and active[j] else -1


@subroutine
def find_links(sim: SimState, episode: EpisodeState, grid: Grid, w: int, time: float) -> None:
    """Refresh `episode.active`, `links` and `link_loss`."""
    for i, enabled in enumerate(episode.enabled[w]):
        episode.active[w, i] = enabled
    for outage in episode.outages:
        if outage[OUTAGE_PEER] < 0 and outage[OUTAGE_START] <= time < outage[OUTAGE_END]:
            episode.active[w, int(outage[OUTAGE_DRONE])] = False
    if sim.params.link_range > 0:
        _link_by_range(sim, episode, grid, w)
    else:
        _link_by_graph(episode, w)
    for outage in episode.outages:
        if outage[OUTAGE_PEER] >= 0 and outage[OUTAGE_START] <= time < outage[OUTAGE_END]:
            _cut(episode.links[w], int(outage[OUTAGE_DRONE]), int(outage[OUTAGE_PEER]))
            _cut(episode.links[w], int(outage[OUTAGE_PEER]), int(outage[OUTAGE_DRONE]))
    if sim.params.silent:
        _cut_unsensed(sim, episode.links[w], w)
    if sim.params.wall_loss > 0:
        _weaken(sim, episode, w)
