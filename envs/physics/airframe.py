"""The Crazyflie 2.x, with the figures identified for gym-pybullet-drones. SI units.

Rotors 0 to 3 sit front left, rear left, rear right and front right (x forward, y left).
Rotors 0 and 2 turn clockwise seen from above.
"""

import math

from flockopt.kernel import Quad, Vec, add, cross, inlined, scale

GRAVITY = 9.81
MASS = 0.027
INERTIA = (1.4e-5, 1.4e-5, 2.17e-5)
ARM = 0.028  # along x and along y
ROTOR_RADIUS = 0.0231
THRUST_PER_SPIN = 3.16e-10 * (60 / math.tau) ** 2  # N / (rad/s)^2
YAW_PER_THRUST = 7.94e-12 / 3.16e-10  # m
HOVER_THRUST = MASS * GRAVITY / 4  # of one rotor
MAX_THRUST = 2.25 * HOVER_THRUST
MOTOR_LAG = 0.02
DRAG = (9.18e-7, 9.18e-7, 10.3e-7)  # N per m/s, per rad/s of summed rotor speed


@inlined
def rotor_torque(thrust: Quad) -> Vec:
    """Body-frame torque of the four rotors."""
    a, b, c, d = thrust
    return (ARM * (a + b - c - d), ARM * (b + c - a - d), YAW_PER_THRUST * (a - b + c - d))


@inlined
def rotor_thrusts(total: float, torque: Vec) -> Quad:
    """The inverse of `rotor_torque`, before the rotors' limits."""
    lift, roll, pitch, yaw = (
        total / 4,
        torque[0] * (0.25 / ARM),
        torque[1] * (0.25 / ARM),
        torque[2] * (0.25 / YAW_PER_THRUST),
    )
    return (lift + roll - pitch + yaw, lift + roll + pitch - yaw, lift - roll + pitch + yaw, lift - roll - pitch - yaw)


@inlined
def body_axes(q: Quad) -> tuple[Vec, Vec, Vec]:
    """The body's x, y and z axes in the world frame, from a quaternion xyzw."""
    x, y, z, w = q
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
        (2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
        (2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
    )


@inlined
def to_body(axes: tuple[Vec, Vec, Vec], a: Vec) -> Vec:
    x, y, z = axes
    return (
        x[0] * a[0] + x[1] * a[1] + x[2] * a[2],
        y[0] * a[0] + y[1] * a[1] + y[2] * a[2],
        z[0] * a[0] + z[1] * a[1] + z[2] * a[2],
    )


@inlined
def to_world(axes: tuple[Vec, Vec, Vec], a: Vec) -> Vec:
    return add(add(scale(axes[0], a[0]), axes[1], a[1]), axes[2], a[2])


@inlined
def gyroscopic(rate: Vec) -> Vec:
    return cross(rate, (INERTIA[0] * rate[0], INERTIA[1] * rate[1], INERTIA[2] * rate[2]))
