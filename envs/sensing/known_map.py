"""Telling every drone the still obstacles, where a scenario has `known_map`."""

import numpy as np

from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.geometry.known import map_rows
from flockopt.observation import Key, Keys, map_keys


class MapSensor(Sensor):
    thread_safe = True

    def __init__(self, obstacles: int) -> None:
        self._obstacles = obstacles

    def keys(self) -> Keys:
        keys = map_keys(self._obstacles)
        return keys | {"map_rotation": Key((*keys["map_mask"].shape, 4))} if self.team.range_sensor else keys

    def sense_batch(self, batch: Batch) -> None:
        obs = batch.obs
        worlds = batch.worlds
        if not self._obstacles:
            for key in self.keys():
                obs[key][worlds] = 0
            return
        still = batch.obstacle_still
        obs["map_mask"][worlds] = still
        solids = np.where(still[:, None], batch.sim.scene.solids[worlds, : self._obstacles], 0)
        for key, rows in map_rows(solids).items():
            if key in obs:
                obs[key][worlds] = rows[:, None]
