"""Telling every drone the still obstacles, where a scenario has `known_map`."""

from flockopt.arrays import Array, Observation
from flockopt.envs.records import EpisodeState, SimState


def map_keys(obstacles: int) -> dict[str, tuple[int, ...]]:
    """The row shapes of the keys that `known_map` adds."""
    count = max(obstacles, 1)
    return {"map_mask": (count,), "map_shape": (count,), "map_center": (count, 3), "map_half_size": (count, 3)}


def tell_map(sim: SimState, episode: EpisodeState, obs: Observation, worlds: Array) -> None:
    targets, count = episode.target.shape[1], len(sim.shape)
    if not count:
        for key in map_keys(0):
            obs[key][worlds] = 0
        return
    first = episode.first[targets : targets + count + 1]
    still = first[1:] - first[:-1] == 1  # a path of one waypoint
    obs["map_mask"][worlds], obs["map_shape"][worlds] = still, sim.shape * still
    obs["map_center"][worlds] = sim.obstacle[worlds, None, :, :3] * still[:, None]
    obs["map_half_size"][worlds] = sim.half_size[worlds, None] * still[:, None]
