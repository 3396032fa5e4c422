"""The drones at the start of an episode: each one's own build, and its motors and autopilot after a long hover."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.airframe import MIN_THRUST_TO_WEIGHT
from flockopt.envs.physics.firmware import hover_integral
from flockopt.envs.records import (
    GRAVITY,
    HEADING,
    LEG_LENGTH,
    PHYSICS_DT,
    PREDICTED,
    QUATERNION,
    VELOCITY_INTEGRAL,
    SimState,
    load_airframe,
)
from flockopt.kernel import kernel, load, store, store4


def trim(sim: SimState, w: int, least_gap: float) -> None:
    """For a world whose `key` and positions are set. A drone below `least_gap` rests on the floor, with motors off."""
    spread = sim.params.variation
    factors = np.ones(sim.build.shape[1:])
    if spread:
        factors = np.random.default_rng(int(sim.key[w])).uniform(1 - spread, 1 + spread, factors.shape)
    _trim(sim, w, least_gap, factors)


@kernel
def _trim(sim: SimState, w: int, least_gap: float, factors: Array) -> None:
    for i in range(len(factors)):
        body = sim.body[w, i]
        body[QUATERNION + 3] = 1.0
        sim.may_land[w, i] = body[2] < sim.radius[i] + least_gap
        if sim.may_land[w, i]:
            body[2] = sim.radius[i] + LEG_LENGTH
        airframe = load_airframe(sim.airframe[i])
        heavier, stronger, slower = load(factors[i])
        mass = heavier * airframe.mass
        strength = max(stronger, MIN_THRUST_TO_WEIGHT * mass * GRAVITY / (4 * airframe.max_thrust))
        store(sim.build[w, i], (mass, strength, 1 - np.exp(-PHYSICS_DT / (slower * airframe.motor_lag))))
        thrust = 0.0 if sim.may_land[w, i] else mass * GRAVITY / 4
        store4(sim.thrust[w, i], (thrust, thrust, thrust, thrust))
        onboard = sim.onboard[w, i]
        for column in range(len(onboard)):
            onboard[column] = 0.0
        onboard[2] = GRAVITY * (1 - mass / (airframe.mass * strength))
        onboard[PREDICTED + 2] = -PHYSICS_DT * onboard[2]
        onboard[HEADING] = 1.0
        if sim.params.firmware and thrust > 0:
            onboard[VELOCITY_INTEGRAL + 2] = hover_integral(airframe, thrust / (strength * airframe.max_thrust))
