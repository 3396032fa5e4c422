"""The onboard velocity and attitude loop, and the forces that act on a drone."""

import math

from flockopt._kernel import (
    Vec,
    add,
    clamp,
    cross,
    dot,
    kernel,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    uniform,
)
from flockopt._team import VELOCITY_LAG
from flockopt._types import Array
from flockopt.envs._physics import airframe
from flockopt.envs._physics.airframe import GRAVITY, INERTIA, MASS, to_body, to_world
from flockopt.envs._scene import (
    CONTROL_DT,
    NEIGHBOR_SLOTS,
    PHYSICS_DT,
    QUATERNION,
    SPIN,
    VELOCITY,
    Scene,
)

_MAX_ACCELERATION = 6.0  # m/s^2, sideways and vertically
_TILT_GAIN, _YAW_GAIN, _RATE_GAIN = 16.0, 4.0, 40.0  # 1/s
_OBSERVER_LAG = 0.25  # s
_MOTOR_STEP = 1 - math.exp(-PHYSICS_DT / airframe.MOTOR_LAG)
_GROUND_EFFECT, _DOWNWASH = 11.37, 2267.18  # fitted coefficients of (rotor radius / 4 height)^2
_DOWNWASH_CAP = 0.3 * MASS * GRAVITY


@kernel
def _wanted_thrusts(
    axes: tuple[Vec, Vec, Vec], velocity: Vec, rate: Vec, command: Vec, disturbance: Vec
) -> tuple[float, float, float, float]:
    wanted = sub(scale(sub(command, velocity), 1 / VELOCITY_LAG), disturbance)
    sideways = limit((wanted[0], wanted[1], 0.0), _MAX_ACCELERATION)
    lift = GRAVITY + clamp(wanted[2], -_MAX_ACCELERATION, _MAX_ACCELERATION)
    up = (sideways[0], sideways[1], lift)
    tilt = to_body(axes, cross(axes[2], scale(up, 1 / norm(up))))
    goal = (_TILT_GAIN * tilt[0], _TILT_GAIN * tilt[1], -_YAW_GAIN * axes[0][1])
    change = scale(sub(goal, rate), _RATE_GAIN)
    torque = (INERTIA[0] * change[0], INERTIA[1] * change[1], INERTIA[2] * change[2])
    return airframe.rotor_thrusts(MASS * lift / max(axes[2][2], 0.5), add(torque, airframe.gyroscopic(rate)))


@kernel
def _gust(key: int, time: float, axis: int) -> float:
    """Three waves with seeded phases, of unit RMS together."""
    total = 0.0
    for wave in range(3):
        total += math.sin((0.5 + 0.83 * wave) * time + math.tau * uniform(key, -1, wave, axis))
    return total * math.sqrt(2 / 3)


@kernel
def _drag(axes: tuple[Vec, Vec, Vec], airspeed: Vec, thrust: Array) -> Vec:
    spin = 0.0
    for rotor in range(4):
        spin += math.sqrt(thrust[rotor] / airframe.THRUST_PER_SPIN)
    flow, drag = to_body(axes, airspeed), airframe.DRAG
    return scale(to_world(axes, (drag[0] * flow[0], drag[1] * flow[1], drag[2] * flow[2])), -spin)


@kernel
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


@kernel
def actuate(scene: Scene, w: int, substep: int) -> None:
    """Run every drone's loop for one physics step, and fill in `scene.wrench`."""
    rules, body = scene.rules, scene.body[w]
    wind = rules.wind
    if rules.gust > 0:
        time = scene.step[w] * CONTROL_DT + substep * PHYSICS_DT
        wind = add(wind, (_gust(scene.key[w], time, 0), _gust(scene.key[w], time, 1), 0.0), rules.gust)
    for i in range(len(body)):
        thrust, observer = scene.thrust[w, i], scene.observer[w, i]
        axes, velocity = airframe.body_axes(body[i, QUATERNION:]), load(body[i], VELOCITY)
        # Unlike an integrator, this observer of unmodelled force is silent in still air,
        # so the loop stays the plain lag that controllers compensate.
        surprise = limit(scale(sub(velocity, load(observer, 3)), 1 / PHYSICS_DT), GRAVITY / 2)
        disturbance = add(load(observer), sub(surprise, load(observer)), PHYSICS_DT / _OBSERVER_LAG)
        rate = to_body(axes, load(body[i], SPIN))
        wanted = _wanted_thrusts(axes, velocity, rate, load(scene.command[w, i]), disturbance)
        total = 0.0
        for rotor in range(4):
            thrust[rotor] += _MOTOR_STEP * (clamp(wanted[rotor], 0.0, airframe.MAX_THRUST) - thrust[rotor])
            total += thrust[rotor]
        force = scale(axes[2], total)
        store(observer, disturbance)
        store(observer, add(velocity, add((0.0, 0.0, -GRAVITY), force, 1 / MASS), PHYSICS_DT), 3)
        if rules.ground_effect and dot(axes[2], (0.0, 0.0, 1.0)) > 0:
            force = scale(force, 1 + _GROUND_EFFECT * (airframe.ROTOR_RADIUS / (4 * max(body[i, 2], 0.04))) ** 2)
        if rules.drag:
            force = add(force, _drag(axes, sub(velocity, wind), thrust))
        if rules.downwash:
            force = sub(force, (0.0, 0.0, _downwash(body, scene.near[w, i], i)))
        store(scene.wrench[w, i], force)
        store(scene.wrench[w, i], to_world(axes, airframe.rotor_torque(thrust)), 3)
