"""The compiled engine: Bullet's semi-implicit rigid-body step, for many worlds at once."""

import math

from flockopt._kernel import ZERO, Vec, add, cross, dot, kernel, load, norm, scale, store, sub
from flockopt._team import DRONE_RADIUS
from flockopt._types import Array
from flockopt.envs._physics import airframe
from flockopt.envs._physics.airframe import GRAVITY, INERTIA, MASS
from flockopt.envs._physics.autopilot import actuate
from flockopt.envs._physics.contacts import detect, drone_gap, obstacle_gap
from flockopt.envs._physics.engine import Engine
from flockopt.envs._scene import NEIGHBOR_SLOTS, PHYSICS_DT, QUATERNION, SPIN, SUBSTEPS, VELOCITY, Scene


class FastEngine(Engine):
    threaded = True

    def advance(self, worlds: Array) -> None:
        _advance(self.scene, worlds)

    def integrate(self, w: int) -> None:
        """One physics step under `scene.wrench`."""
        _integrate(self.scene.body[w], self.scene.wrench[w])


@kernel
def _advance(scene: Scene, worlds: Array) -> None:
    for w in worlds:
        for substep in range(SUBSTEPS):
            actuate(scene, w, substep)
            _integrate(scene.body[w], scene.wrench[w])
            detect(scene, w, substep + 1)
            if scene.collisions[w]:
                _separate(scene, w, (substep + 1) * PHYSICS_DT)


@kernel
def _integrate(bodies: Array, wrench: Array) -> None:
    for i in range(len(bodies)):
        body = bodies[i]
        axes, spin = airframe.body_axes(body[QUATERNION:]), load(body, SPIN)
        torque = sub(airframe.to_body(axes, load(wrench[i], 3)), airframe.gyroscopic(airframe.to_body(axes, spin)))
        change = (torque[0] * (1 / INERTIA[0]), torque[1] * (1 / INERTIA[1]), torque[2] * (1 / INERTIA[2]))
        spin = add(spin, airframe.to_world(axes, change), PHYSICS_DT)
        velocity = add(load(body, VELOCITY), add((0.0, 0.0, -GRAVITY), load(wrench[i]), 1 / MASS), PHYSICS_DT)
        store(body, add(load(body), velocity, PHYSICS_DT))
        store(body, velocity, VELOCITY)
        store(body, spin, SPIN)
        # The exponential map as a series in the squared half angle, which stays below 0.05.
        half = dot(spin, spin) * (PHYSICS_DT / 2) ** 2
        turn = scale(spin, PHYSICS_DT / 2 * (1 - half * (1 / 6 - half * (1 / 120))))
        cosine = 1 - half * (0.5 - half * (1 / 24))
        vector, real = load(body, QUATERNION), body[QUATERNION + 3]
        vector, real = (
            add(add(cross(turn, vector), vector, cosine), turn, real),
            cosine * real - dot(turn, vector),
        )
        shrink = 1 / math.sqrt(dot(vector, vector) + real * real)
        store(body, scale(vector, shrink), QUATERNION)
        body[QUATERNION + 3] = real * shrink


@kernel
def _push(body: Array, normal: Vec, depth: float, surface_velocity: Vec) -> None:
    velocity = load(body, VELOCITY)
    store(body, add(load(body), normal, depth))
    store(body, add(velocity, normal, max(dot(sub(surface_velocity, velocity), normal), 0.0)), VELOCITY)


@kernel
def _separate(scene: Scene, w: int, elapsed: float) -> None:
    """Resolve overlaps as inelastic, frictionless contacts."""
    body = scene.body[w]
    for i in range(len(body)):
        for slot, j in enumerate(scene.near[w, i]):
            if slot < NEIGHBOR_SLOTS and j > i and norm(sub(load(body[i]), load(body[j]))) < 2 * DRONE_RADIUS:
                gap, normal = drone_gap(load(body[i]), load(body[j]))
                shared = scale(add(load(body[i], VELOCITY), load(body[j], VELOCITY)), 0.5)
                _push(body[i], normal, -gap / 2, shared)
                _push(body[j], scale(normal, -1.0), -gap / 2, shared)
            elif slot >= NEIGHBOR_SLOTS and j >= 0:
                obstacle = scene.obstacle[w, j]
                gap, normal = obstacle_gap(scene.shape[j], scene.half_size[w, j], obstacle, load(body[i]), elapsed)
                if gap < 0:
                    _push(body[i], normal, -gap, load(obstacle, 3))
        if body[i, 2] < DRONE_RADIUS:
            _push(body[i], (0.0, 0.0, 1.0), DRONE_RADIUS - body[i, 2], ZERO)
