"""Frames, and one semi-implicit Euler step of a rigid body as Bullet takes it."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.envs.records import GRAVITY, MASS, PHYSICS_DT, QUATERNION, SPIN, TORQUE, VELOCITY, SimState, load_airframe
from flockopt.kernel import Quad, Vec, add, clamp, cross, dot, inlined, load, load4, scale, store, store4, sub

Axes = tuple[Vec, Vec, Vec]
_FASTEST = 100.0  # m/s and rad/s along each axis, as in Bullet. Only a drone that tumbles out of control gets there


class Rigid(NamedTuple):
    """A row of `SimState.body`, in the world frame."""

    position: Vec
    orientation: Quad  # quaternion xyzw
    velocity: Vec
    spin: Vec  # angular velocity


@inlined
def load_rigid(body: Array) -> Rigid:
    return Rigid(load(body), load4(body, QUATERNION), load(body, VELOCITY), load(body, SPIN))


@inlined
def body_axes(q: Quad) -> Axes:
    """The body's x, y and z axes in the world frame, from a quaternion xyzw."""
    x, y, z, w = q
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
        (2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
        (2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
    )


@inlined
def to_body(axes: Axes, a: Vec) -> Vec:
    x, y, z = axes
    return (dot(x, a), dot(y, a), dot(z, a))


@inlined
def to_world(axes: Axes, a: Vec) -> Vec:
    return add(add(scale(axes[0], a[0]), axes[1], a[1]), axes[2], a[2])


@inlined
def times(a: Vec, b: Vec) -> Vec:
    return (a[0] * b[0], a[1] * b[1], a[2] * b[2])


@inlined
def gyroscopic(inertia: Vec, rate: Vec) -> Vec:
    return cross(rate, times(inertia, rate))


@inlined
def _capped(a: Vec) -> Vec:
    return (clamp(a[0], -_FASTEST, _FASTEST), clamp(a[1], -_FASTEST, _FASTEST), clamp(a[2], -_FASTEST, _FASTEST))


@inlined
def rigid_step(mass: float, inertia: Vec, state: Rigid, axes: Axes, force: Vec, torque: Vec) -> Rigid:
    torque = sub(to_body(axes, torque), gyroscopic(inertia, to_body(axes, state.spin)))
    change = times(torque, (1 / inertia[0], 1 / inertia[1], 1 / inertia[2]))
    spin = _capped(add(state.spin, to_world(axes, change), PHYSICS_DT))
    velocity = _capped(add(state.velocity, add((0.0, 0.0, -GRAVITY), force, 1 / mass), PHYSICS_DT))
    # The exponential map as a series in the squared half angle, which stays below 0.14.
    half = dot(spin, spin) * (PHYSICS_DT / 2) ** 2
    turn = scale(spin, PHYSICS_DT / 2 * (1 - half * (1 / 6 - half * (1 / 120))))
    cosine = 1 - half * (0.5 - half * (1 / 24))
    x, y, z, real = state.orientation
    vector = add(add(cross(turn, (x, y, z)), (x, y, z), cosine), turn, real)
    real = cosine * real - dot(turn, (x, y, z))
    shrink = 1 / math.sqrt(dot(vector, vector) + real * real)
    x, y, z = scale(vector, shrink)
    return Rigid(add(state.position, velocity, PHYSICS_DT), (x, y, z, real * shrink), velocity, spin)


@inlined
def step_bodies(sim: SimState, w: int) -> None:
    """One physics step of a world under `sim.wrench`."""
    for i in range(sim.body.shape[1]):
        body = sim.body[w, i]
        wrench = sim.wrench[w, i]
        state = load_rigid(body)
        mass = sim.build[w, i, MASS]
        inertia = load_airframe(sim.airframe[i]).inertia
        state = rigid_step(mass, inertia, state, body_axes(state.orientation), load(wrench), load(wrench, TORQUE))
        store(body, state.position)
        store4(body, state.orientation, QUATERNION)
        store(body, state.velocity, VELOCITY)
        store(body, state.spin, SPIN)
