"""The PyBullet engine: one rigid body a drone, moved by forces alone."""

import struct
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.added_bodies import AddedBodies
from flockopt.envs.physics.client import URDF, Client, pybullet
from flockopt.envs.physics.contacts import TOUCH, detect, note_reported, push_out
from flockopt.envs.physics.engine import Engine
from flockopt.envs.physics.forces import actuate
from flockopt.envs.physics.rigid import step_bodies
from flockopt.envs.physics.scenery import Scenery
from flockopt.envs.records import (
    GRAVITY,
    MASS,
    NEIGHBOR_SLOTS,
    PHYSICS_DT,
    QUATERNION,
    SPIN,
    SUBSTEPS,
    TORQUE,
    VELOCITY,
    SimState,
    load_airframe,
)
from flockopt.errors import InputError
from flockopt.geometry.scene import Scene
from flockopt.kernel import kernel, load, store
from flockopt.team import DRONE_RADIUS


def read_bodies(drones: list[int], client: int, out: Array) -> None:
    numbers: list[float] = []
    for drone in drones:
        position, orientation = pybullet.getBasePositionAndOrientation(drone, client)
        velocity, spin = pybullet.getBaseVelocity(drone, client)
        numbers += position + orientation + velocity + spin
    struct.pack_into(f"{len(numbers)}d", out.data, 0, *numbers)


class BulletEngine(Engine):
    bytes_per_world = 30_000_000  # a client

    def __init__(self, sim: SimState) -> None:
        super().__init__(sim)
        self.clients = [Client() for _ in sim.step]
        self.drones: dict[int, list[int]] = {}
        self.scenery: dict[int, Scenery] = {}
        self._loads = np.zeros((SUBSTEPS, sim.body.shape[1], 3, 3))

    def __getstate__(self) -> dict[str, Any]:
        if any(added.ids() - added.own for added in self.added.values()):
            raise InputError("an environment with bodies that were added to PyBullet cannot be copied or pickled")
        return {"sim": self.sim, "scenes": {w: scenery.scene for w, scenery in self.scenery.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has clients of its own, and rebuilds its worlds from the arrays."""
        BulletEngine.__init__(self, state["sim"])
        for w, scene in state["scenes"].items():
            self.reset(w, scene)

    def reset(self, w: int, scene: Scene) -> None:
        client = self.clients[w].id
        added = self.added.get(w)
        if added and added.lasting:
            for body in sorted(added.ids() - added.lasting):
                pybullet.removeBody(body, client)
            if w in self.scenery:
                self.scenery[w].free_shapes()
        else:  # rebuilding the world is what clears Bullet's contact caches
            pybullet.resetSimulation(physicsClientId=client)
        pybullet.setGravity(0, 0, -GRAVITY, client)
        pybullet.setPhysicsEngineParameter(
            fixedTimeStep=PHYSICS_DT, deterministicOverlappingPairs=1, physicsClientId=client
        )
        floor = pybullet.createCollisionShape(pybullet.GEOM_PLANE, physicsClientId=client)
        pybullet.createMultiBody(0, floor, useMaximalCoordinates=True, physicsClientId=client)
        self.drones[w] = [self._add_drone(client, w, i) for i in range(self.sim.body.shape[1])]
        self.scenery[w] = scenery = Scenery(scene, self.sim.params.listed_solids, client)
        scenery.add(scenery.lasting_plain_solids())
        if added:
            added.end_episode()
            self._complete(w, added.lasting)

    def open(self, w: int) -> int:
        """The id of a world's client. From now on it holds every solid, and is watched for added bodies."""
        if w not in self.added:
            self.added[w] = AddedBodies(self.clients[w].id)
            if w in self.scenery:
                self._complete(w, set())
        return self.clients[w].id

    def use(self, sim: SimState) -> None:
        super().use(sim)
        for scenery in self.scenery.values():
            scenery.scene.arrays = sim.scene

    def _complete(self, w: int, users: set[int]) -> None:
        """So that the user's bodies and rays meet the solids that Bullet does not need for the drones."""
        scenery = self.scenery[w]
        scenery.add(np.flatnonzero(~scenery.held).tolist(), passing=self.drones[w])
        scenery.begin_step()
        self.added[w].own = self.added[w].ids() - users

    def _add_drone(self, client: int, w: int, i: int) -> int:
        body = self.sim.body[w, i].tolist()
        drone = pybullet.loadURDF(
            URDF,
            body[:QUATERNION],
            body[QUATERNION:VELOCITY],
            flags=pybullet.URDF_USE_INERTIA_FROM_FILE | pybullet.URDF_IGNORE_VISUAL_SHAPES,
            globalScaling=self.sim.radius[i] / DRONE_RADIUS,
            physicsClientId=client,
        )
        pybullet.changeDynamics(
            drone,
            -1,
            mass=self.sim.build[w, i, MASS],
            # Or a new mass would recompute it from the hull.
            localInertiaDiagonal=load_airframe(self.sim.airframe[i]).inertia,
            linearDamping=0,
            angularDamping=0,
            lateralFriction=0,
            physicsClientId=client,
        )
        pybullet.resetBaseVelocity(drone, body[VELOCITY:SPIN], body[SPIN:], client)
        return drone

    def advance(self, worlds: Array) -> None:
        sim = self.sim
        loads = self._loads
        for w in worlds.tolist():
            self.scenery[w].begin_step()
            added = self.added[w] if w in self.added and self.added[w].links else None
            if sim.calm[w] and not added:
                # Nothing can touch, so the onboard loops can foresee the states between two control steps.
                # That saves asking Bullet for them, which costs more than its step.
                _find_loads(sim, w, 0, SUBSTEPS, loads, self.firmware)
                self._push(w, loads)
                continue
            for substep in range(SUBSTEPS):
                _find_loads(sim, w, substep, 1, loads, self.firmware)
                self.scenery[w].move(substep)
                self._push(w, loads[:1])
                self._push_out(w, substep + 1)
                if added:
                    pairs = np.reshape(sorted(added.touched(self.drones[w], TOUCH)), (-1, 2)).astype(np.int64)
                    note_reported(sim, w, substep + 1, pairs + np.array([0, sim.params.listed_solids]))
            _find_loads(sim, w, SUBSTEPS, 0, loads, self.firmware)

    def integrate(self, w: int) -> None:
        """One physics step under `sim.wrench`."""
        self._push(w, np.hstack([self.sim.wrench[w], self.sim.body[w, :, :3]]).reshape(1, -1, 3, 3))

    def _push(self, w: int, loads: Array) -> None:
        """Let Bullet take a physics step under each row of `loads`, and read where that leaves the drones."""
        client = self.clients[w].id
        drones = self.drones[w]
        for row in loads.tolist():
            for drone, (force, torque, position) in zip(drones, row, strict=True):
                pybullet.applyExternalForce(drone, -1, force, position, pybullet.WORLD_FRAME, client)
                pybullet.applyExternalTorque(drone, -1, torque, pybullet.WORLD_FRAME, client)
            pybullet.stepSimulation(client)
        read_bodies(drones, client, self.sim.body[w])

    def _push_out(self, w: int, substeps_done: int) -> None:
        """Meshes, point clouds and the like stop a drone as on the fast engine. Bullet holds only plain solids."""
        held = self.scenery[w].held
        if not held.all() and _push_out(self.sim, w, substeps_done * PHYSICS_DT, held):
            client = self.clients[w].id
            for drone, body in zip(self.drones[w], self.sim.body[w].tolist(), strict=True):
                pybullet.resetBasePositionAndOrientation(drone, body[:QUATERNION], body[QUATERNION:VELOCITY], client)
                pybullet.resetBaseVelocity(drone, body[VELOCITY:SPIN], body[SPIN:], client)

    def close(self) -> None:
        for client in self.clients:
            client.close()


@kernel
def _push_out(sim: SimState, w: int, elapsed: float, held: Array) -> bool:
    pushed = False
    for i in range(sim.body.shape[1]):
        for slot in range(NEIGHBOR_SLOTS, sim.near.shape[2]):
            k = int(sim.near[w, i, slot])
            if 0 <= k < len(held) and not held[k]:
                pushed |= push_out(sim, w, i, k, elapsed)
    return pushed


@kernel
def _find_loads(sim: SimState, w: int, substeps_done: int, count: int, loads: Array, firmware: bool | None) -> None:
    """Look for contacts, and write each drone's force, torque and position for the next `count` physics steps."""
    if substeps_done > 0:
        detect(sim, w, substeps_done)
    for k in range(count):
        if k > 0:
            step_bodies(sim, w)
        actuate(sim, w, substeps_done + k, firmware)
        for i in range(sim.body.shape[1]):
            store(loads[k, i, 0], load(sim.wrench[w, i]))
            store(loads[k, i, 1], load(sim.wrench[w, i], TORQUE))
            store(loads[k, i, 2], load(sim.body[w, i]))
