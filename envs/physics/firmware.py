"""The cascade of PID loops that a stock Crazyflie flies, run at the physics rate.

The gains and limits are those of `platform_defaults_cf2.h` in Bitcraze's firmware, in its units: degrees, and counts
of which 65,535 are a motor's full thrust. The loops are velocity, attitude and rate. None compensates for tilt or drag.
"""

import math

from flockopt.arrays import Array
from flockopt.envs.physics.rigid import Axes, Rigid, to_body
from flockopt.envs.records import (
    ANGLE_INTEGRAL,
    ATTITUDE_LOOP,
    ENTRY,
    FULL_COUNTS,
    GRAVITY,
    LAST_RATE,
    MOTORS,
    PHYSICS_DT,
    RATE_INTEGRAL,
    SETPOINT,
    TILT_ERROR,
    VELOCITY_INTEGRAL,
    YAW,
    Airframe,
)
from flockopt.kernel import Quad, Vec, add, clamp, inlined, load, load4, scale, store, sub, subroutine

# Each loop's proportional gain, integral gain, and the limit of its integral.
_SIDEWAYS = (25.0, 1.0, 5000.0)  # m/s to degrees
_VERTICAL = (25_000.0, 15_000.0, 5000.0)  # m/s to counts
_TILT = (6.0, 3.0, 20.0)  # degrees to degrees/s
_HEADING = (6.0, 1.0, 360.0)
_TILT_RATE = (250.0, 500.0, 33.3)  # degrees/s to counts
_YAW_RATE = (120.0, 16.7, 166.7)
_HEADING_DAMPING = 0.35  # derivative gains, which act on the measurement alone
_TILT_RATE_DAMPING = 2.5
_MAX_TILT = 20.0  # degrees, on each axis
_LEAST_THRUST = 20_000.0  # counts
_MAX_STEERING = 32_767.0  # counts
_ESTIMATOR_LAG = 2.5  # s; fitted to the distances in which the firmware stops when its estimator ignores drag
_DEGREES = 180 / math.pi


@inlined
def hover_integral(airframe: Airframe, share: float) -> float:
    """The vertical velocity loop's integral after a long hover at this share of the full thrust."""
    return (FULL_COUNTS * share - airframe.base_counts) / _VERTICAL[1]


@inlined
def _pi(onboard: Array, column: int, gains: Vec, error: float) -> float:
    proportional, integral, limit = gains
    onboard[column] = clamp(onboard[column] + error * PHYSICS_DT, -limit, limit)
    return proportional * error + integral * onboard[column]


@inlined
def _along_heading(a: Vec, yaw: float) -> Vec:
    """Forward, left and up."""
    cosine = math.cos(yaw)
    sine = math.sin(yaw)
    return (cosine * a[0] + sine * a[1], cosine * a[1] - sine * a[0], a[2])


@inlined
def _velocity_loop(airframe: Airframe, onboard: Array, error: Vec) -> Vec:
    """Roll, pitch and thrust."""
    pitch = clamp(_pi(onboard, VELOCITY_INTEGRAL, _SIDEWAYS, error[0]), -_MAX_TILT, _MAX_TILT)
    roll = clamp(-_pi(onboard, VELOCITY_INTEGRAL + 1, _SIDEWAYS, error[1]), -_MAX_TILT, _MAX_TILT)
    thrust = airframe.base_counts + _pi(onboard, VELOCITY_INTEGRAL + 2, _VERTICAL, error[2])
    return roll, pitch, clamp(thrust, _LEAST_THRUST, FULL_COUNTS)


@inlined
def _given_attitude(airframe: Airframe, setpoint: Quad, yaw: float) -> Vec:
    x, y, z, collective = setpoint
    x, y, z = _along_heading((x, y, z), yaw)
    roll = -math.atan2(y, math.hypot(x, z))
    return _DEGREES * roll, _DEGREES * math.atan2(x, z), FULL_COUNTS * collective / (4 * airframe.max_thrust)


@inlined
def _tilt_error(airframe: Airframe, onboard: Array, airspeed: Vec) -> Vec:
    """How far the true thrust axis leans beyond the estimated one, in degrees.

    An estimator that ignores drag slowly takes it for tilt. So the drone creeps on after a stop.
    """
    error = load(onboard, TILT_ERROR)
    settled = scale(airspeed, _DEGREES * airframe.ignored_drag / GRAVITY)
    store(onboard, add(error, sub(settled, error), PHYSICS_DT / _ESTIMATOR_LAG), TILT_ERROR)
    return error


@inlined
def _steering(airframe: Airframe, onboard: Array, axis: int, error: float, rate: float) -> float:
    """The attitude and rate loops of roll or pitch. Returns the counts that each motor adds or gives up."""
    wanted = _pi(onboard, ANGLE_INTEGRAL + axis, _TILT, error)
    counts = airframe.rate_share * _pi(onboard, RATE_INTEGRAL + axis, _TILT_RATE, wanted - rate)
    counts -= _TILT_RATE_DAMPING * (rate - onboard[LAST_RATE + axis]) / PHYSICS_DT
    onboard[LAST_RATE + axis] = rate
    return clamp(counts, -_MAX_STEERING, _MAX_STEERING) / 2


@inlined
def _turning(onboard: Array, yaw: float, rate: float) -> float:
    error = _DEGREES * ((onboard[YAW] - yaw + math.pi) % math.tau - math.pi)
    wanted = _pi(onboard, ANGLE_INTEGRAL + 2, _HEADING, error) - _HEADING_DAMPING * rate
    return clamp(_pi(onboard, RATE_INTEGRAL + 2, _YAW_RATE, wanted - rate), -_MAX_STEERING, _MAX_STEERING)


@subroutine
def firmware_demand(airframe: Airframe, state: Rigid, axes: Axes, onboard: Array, command: Vec, wind: Vec) -> Quad:
    """One physics step of the loops, on a row of `SimState.onboard`. Returns the thrusts to ask of the motors."""
    if onboard[ENTRY] == MOTORS:
        return load4(onboard, SETPOINT)
    yaw = math.atan2(axes[0][1], axes[0][0])
    if onboard[ENTRY] == ATTITUDE_LOOP:
        roll, pitch, thrust = _given_attitude(airframe, load4(onboard, SETPOINT), yaw)
    else:
        roll, pitch, thrust = _velocity_loop(airframe, onboard, _along_heading(sub(command, state.velocity), yaw))
    forward, left, _ = _along_heading(_tilt_error(airframe, onboard, sub(state.velocity, wind)), yaw)
    roll_error = roll - left - _DEGREES * math.atan2(axes[1][2], axes[2][2])
    pitch_error = pitch + forward + _DEGREES * math.asin(clamp(axes[0][2], -1.0, 1.0))
    rate = scale(to_body(axes, state.spin), _DEGREES)
    x = _steering(airframe, onboard, 0, roll_error, rate[0])
    y = _steering(airframe, onboard, 1, pitch_error, rate[1])
    z = _turning(onboard, yaw, rate[2])
    a, b, c, d = (x - y + z, x + y - z, y - x + z, -x - y - z)
    thrust = min(thrust, FULL_COUNTS - max(a, b, c, d))  # at the motors' limit, steering comes before lift
    newtons = airframe.max_thrust / FULL_COUNTS
    return (newtons * (thrust + a), newtons * (thrust + b), newtons * (thrust + c), newtons * (thrust + d))


@inlined
def rest_on_floor(onboard: Array, is_lifting: bool) -> None:
    """Clear the integrals of a drone that stands, but for the one that it needs to take off."""
    lift = onboard[VELOCITY_INTEGRAL + 2]
    onboard[VELOCITY_INTEGRAL:] = 0.0
    if is_lifting:
        onboard[VELOCITY_INTEGRAL + 2] = lift
