"""What a drone knows of its graph neighbours."""

from flockopt.envs.records import (
    BEACON_VELOCITY,
    SENDER,
    TO_TARGET,
    EpisodeState,
    SimState,
    bounded,
)
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.kernel import ZERO, Vec, inlined, load, store, sub, subroutine, uniform
from flockopt.team import BEACON_FLOATS


@inlined
def _beacon(sim: SimState, obs: ObservationArrays, w: int, i: int) -> tuple[Vec, Vec, Vec]:
    """A drone's measured position, its velocity and its way to the targets."""
    position = load(obs.position[w, i])
    if sim.params.silent:
        return position, ZERO, ZERO
    way = bounded(sub(load(obs.target_center[w, i]), position)) if obs.target_count[w, i] else ZERO
    return position, load(obs.velocity[w, i]), way


@subroutine
def sense_links(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    """Graph neighbours as their last beacon showed them."""
    lossless = sim.params.loss == 0 and sim.params.wall_loss == 0
    prompt = lossless and episode.beacons.shape[1] == 1 and sim.params.beacon_period == 1
    if not prompt:
        _pass_beacons(sim, episode, obs, w)
    for i in range(episode.links.shape[1]):
        for slot in range(episode.links.shape[2]):
            j = episode.links[w, i, slot]
            heard = episode.heard[w, i, slot]
            if j < 0:
                position = velocity = way = ZERO
            elif prompt:
                position, velocity, way = _beacon(sim, obs, w, j)
            else:
                position = load(heard)
                velocity = load(heard, BEACON_VELOCITY)
                way = load(heard, TO_TARGET)
            obs.link_id[w, i, slot] = j
            obs.link_mask[w, i, slot] = j >= 0
            store(obs.link_position[w, i, slot], position)
            store(obs.link_velocity[w, i, slot], velocity)
            store(obs.link_to_target[w, i, slot], way)
            store(obs.link_offset[w, i, slot], load(episode.offset[w, j]) if j >= 0 else ZERO)


@subroutine
def _pass_beacons(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    """Send beacons and fill in `episode.heard`: late, and unchanged where one is lost."""
    step = sim.step[w]
    depth = episode.beacons.shape[1]
    sent = episode.beacons[w, step % depth]
    beacons = episode.beacons[w, max(step - depth + 1, 0) % depth]
    period = sim.params.beacon_period
    for i in range(len(sent)):
        if step % period:  # between beacons, the last one stands
            for k in range(BEACON_FLOATS):
                sent[i, k] = episode.beacons[w, (step - 1) % depth, i, k]
            continue
        position, velocity, way = _beacon(sim, obs, w, i)
        store(sent[i], position)
        store(sent[i], velocity, BEACON_VELOCITY)
        store(sent[i], way, TO_TARGET)
    arrival = step - max(step - depth + 1, 0) % period
    for i in range(len(beacons)):
        for slot, j in enumerate(episode.links[w, i]):
            heard = episode.heard[w, i, slot]
            loss = sim.params.loss + (1 - sim.params.loss) * episode.link_loss[w, i, slot]
            if j >= 0 and (heard[SENDER] != j or loss == 0 or uniform(sim.key[w], arrival, i, -1 - j) > loss):
                for k in range(BEACON_FLOATS):
                    heard[k] = beacons[j, k]
            heard[SENDER] = j
