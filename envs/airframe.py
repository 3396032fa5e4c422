"""Quadrotors as data: the built-in airframes, and the onboard gains that follow from a user's figures. SI units."""

import math

import numpy as np

from flockopt.envs.records import GRAVITY, Airframe
from flockopt.kernel import Vec

MIN_THRUST_TO_WEIGHT = 1.25  # with less, nothing is left to steer and climb with

# The Crazyflie 2.x of gym-pybullet-drones, with quick motors and a loop to match.
IDEAL = Airframe(
    mass=0.027,
    inertia=(1.4e-5, 1.4e-5, 2.17e-5),
    lever=0.028,
    rotor_radius=0.0231,
    yaw_per_thrust=7.94e-12 / 3.16e-10,
    max_thrust=2.25 * (0.027 * GRAVITY / 4),
    motor_lag=0.02,
    velocity_lag=0.2,
    max_acceleration=6.0,
    max_climb=6.0,
    max_sink=6.0,
    max_slope=math.inf,
    max_collective=math.inf,
    tilt_gain=16.0,
    rate_gain=40.0,
    motor_lead=1.0,
)

# With these a Crazyflie answers a velocity step as its stock firmware does.
_VELOCITY_LAG = 0.22
_TILT_GAIN = 5.7
_RATE_GAIN = 28.0
_TORQUE_LAG = 0.02
_MAX_TILT = 20.0
_STEERING_RESERVE = 0.08  # of the full thrust, which climbing may not use
_MAX_SINK = 0.4 * GRAVITY  # leaves the motors enough thrust to steer with
_SLOWEST = 3.0  # times the stock loop
# The firmware stops from 0.5, 1 and 1.4 m/s in 0.22, 0.45 and 0.72 m while its estimator ignores drag, as it does by
# default. With these two, `Team.stopping_distance` covers all three.
_FIRMWARE_REACTION = 0.23  # s
_FIRMWARE_BRAKING = 1.8  # m/s^2


def design(
    mass: float,
    thrust: float,
    motor_lag: float,
    arm: float = IDEAL.lever * math.sqrt(2),
    inertia: Vec | None = None,
    rotor_radius: float | None = None,
    max_tilt: float = _MAX_TILT,
) -> Airframe:
    """An airframe with the stock firmware's loop, slowed as far as its motors require.

    The arguments are those of a scenario's `airframe` table. A ValueError says why one cannot fly.
    """
    lever = arm / math.sqrt(2)
    hover = mass * GRAVITY / 4
    size = lever / IDEAL.lever
    if thrust < MIN_THRUST_TO_WEIGHT * hover:
        raise ValueError(
            f"four motors of {thrust:g} N lift {thrust / hover:.2f} times the weight of {mass:g} kg, and steering "
            f"needs {MIN_THRUST_TO_WEIGHT:g} times; give each a thrust of {MIN_THRUST_TO_WEIGHT * hover:.3g} N or more"
        )
    if rotor_radius is not None and rotor_radius > lever:
        raise ValueError(f"rotors of radius {rotor_radius:g} m overlap on arms of {arm:g} m; at most {lever:.3g} m fit")
    x, y, z = inertia or (moment * mass / IDEAL.mass * size**2 for moment in IDEAL.inertia)
    if 2 * max(x, y, z) > 1.1 * (x + y + z):
        raise ValueError("no rigid body has this inertia: one moment exceeds the sum of the other two")
    # A step to full tilt asks for an angular jerk, which falls with the cube of the loop's time scale.
    asked = math.radians(max_tilt) * _TILT_GAIN * _RATE_GAIN / _TORQUE_LAG
    available = 4 * lever * min(thrust - hover, hover) / max(x, y) / max(motor_lag, _TORQUE_LAG)
    slowing = max((asked / available) ** (1 / 3), motor_lag / _VELOCITY_LAG * 1.5, 1.0)
    if slowing > _SLOWEST:
        raise ValueError(
            f"its motors turn it too slowly: the onboard loop would be {slowing:.1f} times as slow as a Crazyflie's, "
            f"and the limit is {_SLOWEST:g}; lower motor_lag, inertia or max_tilt, or raise thrust or arm"
        )
    collective = (1 - _STEERING_RESERVE) * 4 * thrust
    slope = min(math.tan(math.radians(max_tilt)), math.sqrt((collective / (4 * hover)) ** 2 - 1))
    rotor_radius = rotor_radius or IDEAL.rotor_radius * size
    return Airframe(
        mass=mass,
        inertia=(x, y, z),
        lever=lever,
        rotor_radius=rotor_radius,
        yaw_per_thrust=IDEAL.yaw_per_thrust * rotor_radius / IDEAL.rotor_radius,
        max_thrust=thrust,
        motor_lag=motor_lag,
        velocity_lag=_VELOCITY_LAG * slowing,
        max_acceleration=GRAVITY * slope,
        max_climb=min(collective / mass - GRAVITY, GRAVITY),
        max_sink=_MAX_SINK,
        max_slope=slope,
        max_collective=collective,
        tilt_gain=_TILT_GAIN / slowing,
        rate_gain=_RATE_GAIN / slowing,
        motor_lead=max(motor_lag / (_TORQUE_LAG * slowing), 1.0),
    )


AIRFRAMES = {
    "cf21": design(mass=0.0319, thrust=0.12, motor_lag=0.072),
    "cf21-brushless": design(mass=0.0434, thrust=0.2, motor_lag=0.021, arm=0.05, rotor_radius=0.0275)._replace(
        base_counts=30_000.0, rate_share=0.8
    ),
    "ideal": IDEAL,
}


def hull_radius(airframe: Airframe) -> float:
    """The sphere that holds the rotor tips, in whole millimetres."""
    return math.ceil(1000 * (airframe.lever * math.sqrt(2) + airframe.rotor_radius) - 1e-6) / 1000


def suits_firmware(airframe: Airframe) -> bool:
    """Whether it is near enough to a Crazyflie for the firmware's fixed gains, and the margins that go with them."""
    ratios = np.divide(_authority(airframe), _authority(AIRFRAMES["cf21"]))
    return bool(np.all((ratios > 0.7) & (ratios < 1.6))) and airframe.motor_lag <= 0.09


def _authority(airframe: Airframe) -> list[float]:
    """What a motor's full thrust gives of upward acceleration, and of angular acceleration in roll and pitch."""
    turning = [airframe.max_thrust * airframe.lever / moment for moment in airframe.inertia[:2]]
    return [airframe.max_thrust / airframe.mass, *turning]


def response(airframe: Airframe, variation: float, planar: bool, firmware: bool = False) -> dict[str, float]:
    """The fields of `Team` that describe an airframe, and how it answers a command under either autopilot."""
    figures = {"mass": airframe.mass, "max_thrust": airframe.max_thrust}
    if not firmware:
        return figures | _response(airframe, variation, planar)
    body = AIRFRAMES["cf21"]._replace(mass=airframe.mass, max_thrust=airframe.max_thrust, motor_lag=airframe.motor_lag)
    stock = _response(body, variation, planar)
    return figures | stock | {"reaction": _FIRMWARE_REACTION, "braking": min(stock["braking"], _FIRMWARE_BRAKING)}


def _response(airframe: Airframe, variation: float, planar: bool) -> dict[str, float]:
    weakest = 4 * airframe.max_thrust / (airframe.mass * GRAVITY) * (1 - variation) / (1 + variation)
    climb = (max(weakest, MIN_THRUST_TO_WEIGHT) * (1 - _STEERING_RESERVE) - 1) * GRAVITY
    least = airframe.max_acceleration if planar else min(airframe.max_acceleration, airframe.max_sink, climb)
    tilt_lag = round(1 / airframe.tilt_gain, 4)
    return {
        "lag": airframe.velocity_lag,
        "tilt_lag": tilt_lag,
        "motor_lag": airframe.motor_lag,
        "max_acceleration": round(airframe.max_acceleration, 2),
        "reaction": round(max(0.6 * tilt_lag, 0.06), 3),
        # The rest of the acceleration makes up for the time that it takes to build.
        "braking": round(2 / 3 * least, 2),
    }
