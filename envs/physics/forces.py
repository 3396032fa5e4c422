"""The forces on each drone in one physics step: its rotors, and the air."""

import math

from flockopt.arrays import Array
from flockopt.envs.batch.records import CONTROL_DT, NEIGHBOR_SLOTS, PHYSICS_DT, QUATERNION, SPIN, VELOCITY, SimState
from flockopt.envs.physics import airframe
from flockopt.envs.physics.airframe import GRAVITY, MASS, to_body, to_world
from flockopt.envs.physics.autopilot import drive
from flockopt.kernel import Quad, Vec, add, inlined, load, load4, scale, store, store4, sub, uniform

_GROUND_EFFECT, _DOWNWASH = 11.37, 2267.18  # fitted coefficients of (rotor radius / 4 height)^2
_DOWNWASH_CAP = 0.3 * MASS * GRAVITY


@inlined
def _gust(key: int, time: float, axis: int) -> float:
    """Three waves with seeded phases, of unit RMS together."""
    total = 0.0
    for wave in range(3):
        total += math.sin((0.5 + 0.83 * wave) * time + math.tau * uniform(key, -1, wave, axis))
    return total * math.sqrt(2 / 3)


@inlined
def _drag(axes: tuple[Vec, Vec, Vec], airspeed: Vec, thrust: Quad) -> Vec:
    spin = 0.0
    for rotor in thrust:
        spin += math.sqrt(rotor / airframe.THRUST_PER_SPIN)
    flow, drag = to_body(axes, airspeed), airframe.DRAG
    return scale(to_world(axes, (drag[0] * flow[0], drag[1] * flow[1], drag[2] * flow[2])), -spin)


@inlined
def _downwash(body: Array, near: Array, i: int) -> float:
    """The downward force from the nearest drones above."""
    force = 0.0
    for j in near[:NEIGHBOR_SLOTS]:
        if j >= 0 and body[j, 2] > body[i, 2] + 0.01:
            x, y, height = sub(load(body[j]), load(body[i]))
            width = 0.05 + 0.05 * height
            peak = min(_DOWNWASH * (airframe.ROTOR_RADIUS / (4 * height)) ** 2, _DOWNWASH_CAP)
            force += peak * math.exp(-0.5 * (x * x + y * y) / width**2)
    return min(force, _DOWNWASH_CAP)


@inlined
def actuate(sim: SimState, w: int, substep: int) -> None:
    """Run every drone's loop for one physics step, and fill in `sim.wrench`."""
    params, body = sim.params, sim.body[w]
    wind = params.wind
    if params.gust > 0:
        time = sim.step[w] * CONTROL_DT + substep * PHYSICS_DT
        wind = add(wind, (_gust(sim.key[w], time, 0), _gust(sim.key[w], time, 1), 0.0), params.gust)
    for i in range(len(body)):
        observer, velocity = sim.observer[w, i], load(body[i], VELOCITY)
        axes = airframe.body_axes(load4(body[i], QUATERNION))
        onboard = (load4(sim.thrust[w, i]), load(observer), load(observer, 3))
        onboard, force, torque = drive(axes, velocity, load(body[i], SPIN), load(sim.command[w, i]), onboard)
        store4(sim.thrust[w, i], onboard[0])
        store(observer, onboard[1])
        store(observer, onboard[2], 3)
        if params.ground_effect and axes[2][2] > 0:
            force = scale(force, 1 + _GROUND_EFFECT * (airframe.ROTOR_RADIUS / (4 * max(body[i, 2], 0.04))) ** 2)
        if params.drag:
            force = add(force, _drag(axes, sub(velocity, wind), onboard[0]))
        if params.downwash:
            force = sub(force, (0.0, 0.0, _downwash(body, sim.near[w, i], i)))
        store(sim.wrench[w, i], force)
        store(sim.wrench[w, i], torque, 3)
