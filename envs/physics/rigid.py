"""One semi-implicit Euler step of a rigid body, as Bullet takes it."""

import math

from flockopt.envs.batch.records import PHYSICS_DT
from flockopt.envs.physics.airframe import GRAVITY, INERTIA, MASS, gyroscopic, to_body, to_world
from flockopt.kernel import Quad, Vec, add, cross, dot, inlined, scale, sub

Rigid = tuple[Vec, Quad, Vec, Vec]  # position, quaternion, velocity, angular velocity


@inlined
def rigid_step(state: Rigid, axes: tuple[Vec, Vec, Vec], force: Vec, torque: Vec) -> Rigid:
    position, (x, y, z, real), velocity, spin = state
    torque = sub(to_body(axes, torque), gyroscopic(to_body(axes, spin)))
    change = (torque[0] * (1 / INERTIA[0]), torque[1] * (1 / INERTIA[1]), torque[2] * (1 / INERTIA[2]))
    spin = add(spin, to_world(axes, change), PHYSICS_DT)
    velocity = add(velocity, add((0.0, 0.0, -GRAVITY), force, 1 / MASS), PHYSICS_DT)
    # The exponential map as a series in the squared half angle, which stays below 0.05.
    half = dot(spin, spin) * (PHYSICS_DT / 2) ** 2
    turn = scale(spin, PHYSICS_DT / 2 * (1 - half * (1 / 6 - half * (1 / 120))))
    cosine = 1 - half * (0.5 - half * (1 / 24))
    vector, real = add(add(cross(turn, (x, y, z)), (x, y, z), cosine), turn, real), cosine * real - dot(turn, (x, y, z))
    shrink = 1 / math.sqrt(dot(vector, vector) + real * real)
    x, y, z = scale(vector, shrink)
    return add(position, velocity, PHYSICS_DT), (x, y, z, real * shrink), velocity, spin
