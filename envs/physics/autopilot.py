"""The onboard velocity and attitude loop."""

import math

from flockopt.envs.batch.records import PHYSICS_DT
from flockopt.envs.physics import airframe
from flockopt.envs.physics.airframe import GRAVITY, INERTIA, MASS, to_body, to_world
from flockopt.kernel import Quad, Vec, add, clamp, cross, inlined, limit, norm, scale, sub
from flockopt.team import VELOCITY_LAG

_MAX_ACCELERATION = 6.0  # m/s^2, sideways and vertically
_TILT_GAIN, _YAW_GAIN, _RATE_GAIN = 16.0, 4.0, 40.0  # 1/s
_OBSERVER_LAG = 0.25  # s
_MOTOR_STEP = 1 - math.exp(-PHYSICS_DT / airframe.MOTOR_LAG)

Onboard = tuple[Quad, Vec, Vec]  # rotor thrusts, estimated disturbance, predicted velocity


@inlined
def _wanted_thrusts(axes: tuple[Vec, Vec, Vec], velocity: Vec, rate: Vec, command: Vec, disturbance: Vec) -> Quad:
    wanted = sub(scale(sub(command, velocity), 1 / VELOCITY_LAG), disturbance)
    sideways = limit((wanted[0], wanted[1], 0.0), _MAX_ACCELERATION)
    lift = GRAVITY + clamp(wanted[2], -_MAX_ACCELERATION, _MAX_ACCELERATION)
    up = (sideways[0], sideways[1], lift)
    tilt = to_body(axes, cross(axes[2], scale(up, 1 / norm(up))))
    goal = (_TILT_GAIN * tilt[0], _TILT_GAIN * tilt[1], -_YAW_GAIN * axes[0][1])
    change = scale(sub(goal, rate), _RATE_GAIN)
    torque = (INERTIA[0] * change[0], INERTIA[1] * change[1], INERTIA[2] * change[2])
    return airframe.rotor_thrusts(MASS * lift / max(axes[2][2], 0.5), add(torque, airframe.gyroscopic(rate)))


@inlined
def _spool(thrust: float, wanted: float) -> float:
    return thrust + _MOTOR_STEP * (clamp(wanted, 0.0, airframe.MAX_THRUST) - thrust)


@inlined
def drive(
    axes: tuple[Vec, Vec, Vec], velocity: Vec, spin: Vec, command: Vec, onboard: Onboard
) -> tuple[Onboard, Vec, Vec]:
    """One physics step of the loop and the motors: the new onboard state, and the rotors' force and torque."""
    thrust, disturbance, predicted = onboard
    # Unlike an integrator, this observer of unmodelled force is silent in still air,
    # so the loop stays the plain lag that controllers compensate.
    surprise = limit(scale(sub(velocity, predicted), 1 / PHYSICS_DT), GRAVITY / 2)
    disturbance = add(disturbance, sub(surprise, disturbance), PHYSICS_DT / _OBSERVER_LAG)
    a, b, c, d = _wanted_thrusts(axes, velocity, to_body(axes, spin), command, disturbance)
    thrust = (_spool(thrust[0], a), _spool(thrust[1], b), _spool(thrust[2], c), _spool(thrust[3], d))
    force = scale(axes[2], thrust[0] + thrust[1] + thrust[2] + thrust[3])
    predicted = add(velocity, add((0.0, 0.0, -GRAVITY), force, 1 / MASS), PHYSICS_DT)
    return (thrust, disturbance, predicted), force, to_world(axes, airframe.rotor_torque(thrust))
