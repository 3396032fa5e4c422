"""Telling every drone the still obstacles, where a scenario has `known_map`."""

from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.observation import Keys, map_keys


class KnownMap(Sensor):
    thread_safe = True

    def __init__(self, obstacles: int) -> None:
        self._obstacles = obstacles

    def keys(self) -> Keys:
        return map_keys(self._obstacles)

    def sense_batch(self, batch: Batch) -> None:
        obs = batch.obs
        worlds = batch.worlds
        if not self._obstacles:
            for key in self.keys():
                obs[key][worlds] = 0
            return
        still = batch.obstacle_still
        obs["map_mask"][worlds] = still
        obs["map_shape"][worlds] = batch.obstacle_shape * still
        obs["map_center"][worlds] = batch.obstacles[worlds, None, :, :3] * still[:, None]
        obs["map_half_size"][worlds] = batch.obstacle_half_size[worlds, None] * still[:, None]
