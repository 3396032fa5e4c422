"""Telling every drone its attitude, under any action that can change its heading."""

import math

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.physics.rigid import body_axes
from flockopt.envs.records import QUATERNION, SPIN
from flockopt.kernel import kernel, load, load4, store, store4
from flockopt.observation import ATTITUDE_KEYS, Keys


class Attitude(Sensor):
    """Exact, since it comes from the drone's own inertial unit and not from the positioning system."""

    thread_safe = True

    def keys(self) -> Keys:
        return ATTITUDE_KEYS

    def sense_batch(self, batch: Batch) -> None:
        obs = batch.obs
        _sense(batch.sim.body, batch.worlds, obs["yaw"], obs["orientation"], obs["angular_velocity"])


@kernel
def _sense(body: Array, worlds: Array, yaw: Array, orientation: Array, angular_velocity: Array) -> None:
    for w in worlds:
        for i in range(body.shape[1]):
            quaternion = load4(body[w, i], QUATERNION)
            x, y, _ = body_axes(quaternion)[0]
            yaw[w, i] = math.atan2(y, x)
            store4(orientation[w, i], quaternion)
            store(angular_velocity[w, i], load(body[w, i], SPIN))
