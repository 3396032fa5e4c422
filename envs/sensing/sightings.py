"""The camera of `watch`: it sees a target within range and in line of sight, with noise and missed detections."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.records import EpisodeState, SimState, bounded
from flockopt.envs.sensing.neighbors import squared_distance
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.envs.sensing.sight import in_line_of_sight
from flockopt.envs.sensing.targets import is_detected, measured, see_target
from flockopt.kernel import ZERO, inlined, kernel, load, store
from flockopt.observation import TARGET_SLOTS


def sense_sightings(batch: Batch, in_view: Array) -> None:
    """Fill in the `sighting_` and `target_` keys. `in_view`, (W, N, K), also marks the targets that were missed."""
    obs = batch.obs
    nearest = np.empty(TARGET_SLOTS)
    sightings = (obs["sighting_mask"], obs["sighting_position"])
    _sense(batch.sim, batch.episode, ObservationArrays.of(obs), sightings, in_view, nearest, batch.worlds)


@inlined
def _has_in_view(sim: SimState, episode: EpisodeState, w: int, i: int, k: int) -> bool:
    target = load(episode.target[w, k])
    if not (episode.present[w, k] and episode.active[w, i]):
        return False
    in_range = squared_distance(load(sim.body[w, i]), target, sim.params.planar) <= sim.target_range[i] ** 2
    return in_range and in_line_of_sight(sim, episode, w, i, k)


@kernel
def _sense(
    sim: SimState,
    episode: EpisodeState,
    obs: ObservationArrays,
    sightings: tuple[Array, Array],
    in_view: Array,
    nearest: Array,
    worlds: Array,
) -> None:
    mask, position = sightings
    for w in worlds:
        for i in range(in_view.shape[1]):
            for k in range(in_view.shape[2]):
                in_view[w, i, k] = _has_in_view(sim, episode, w, i, k)
                mask[w, i, k] = in_view[w, i, k] and is_detected(sim, w, i, k)
                seen = ZERO
                if mask[w, i, k]:
                    seen = bounded(measured(sim, w, i, k, load(episode.target[w, k])))
                    see_target(obs, nearest, w, i, seen, ZERO)
                store(position[w, i, k], seen)
