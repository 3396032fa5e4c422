"""The bodies that a user adds to a world's PyBullet client, as solids that follow them."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.client import pybullet
from flockopt.envs.physics.scenery import compound_of
from flockopt.envs.records import CONTROL_DT
from flockopt.geometry.queries import EXTENT, MOTION, MOVES, POSITION, SINCE, SPIN
from flockopt.geometry.shapes import ROTATION
from flockopt.geometry.solids import Solid

_MARK = "flockopt"  # user data on each body that has been seen, since PyBullet reuses the ids of removed ones
_FASTEST = 20.0  # m/s; a link that is put farther than this would carry it has jumped
_AT_REST = 1e-3  # m/s and rad/s


class Link(NamedTuple):
    body: int
    number: int  # -1 for the base
    solid: Solid


class AddedBodies:
    """All bodies of a client but flockopt's `own`.

    Attributes:
        links: those with a collision shape. Within an episode the list only grows.
        gone: the places in it of those that have been removed.
        lasting: the bodies that outlast a reset.
    """

    def __init__(self, client: int) -> None:
        self.client = client
        self.own: set[int] = set()
        self.links: list[Link] = []
        self.gone: set[int] = set()
        self.lasting: set[int] = set()
        self._known: set[int] = set()
        self._poses = np.zeros((0, 7))

    def ids(self) -> set[int]:
        return {pybullet.getBodyUniqueId(k, self.client) for k in range(pybullet.getNumBodies(self.client))}

    def refresh(self, lasting: bool) -> bool:
        """Take in what has been added or removed since the last call, and say whether there was any."""
        now = self.ids() - self.own
        new = {body for body in now if pybullet.getUserDataId(body, _MARK, physicsClientId=self.client) < 0}
        removed = self._known - (now - new)
        self.gone |= {k for k, link in enumerate(self.links) if link.body in removed}
        self.lasting = self.lasting - removed | (new if lasting else set())
        self._known = now
        for body in sorted(new):
            for index in range(-1, pybullet.getNumJoints(body, self.client)):
                if compound := compound_of(body, index, self._state(body, index)[:7], self.client):
                    self.links.append(Link(body, index, Solid.of(compound)))
            pybullet.addUserData(body, _MARK, "seen", physicsClientId=self.client)
        return bool(new or removed)

    def end_episode(self) -> None:
        """Forget all but the lasting bodies."""
        self.links = [link for k, link in enumerate(self.links) if link.body in self.lasting and k not in self.gone]
        self.gone = set()
        self._known = set(self.lasting)
        self._poses = np.zeros((0, 7))

    def poses(self) -> Array:
        """Each link's position and quaternion after the last control step, (B, 7); NaN once it is gone."""
        return self._poses.copy()

    def follow(self, rows: Array, stepped: bool) -> None:
        """Write the links' poses and velocities into their rows of a scene. `stepped`: a control step has passed."""
        before = self._poses
        self._poses = np.full((len(self.links), 7), math.nan)
        rows[:, SINCE] = math.inf
        for k, link in enumerate(self.links):
            if k in self.gone:
                continue
            state = self._state(link.body, link.number)
            self._poses[k] = state[:7] if stepped or k >= len(before) else before[k]
            velocity, spin = state[7:10], state[10:]
            if stepped and k < len(before) and not velocity.any():  # it may be moved by being put in place
                shift = (state[:3] - before[k, :3]) / CONTROL_DT
                velocity = shift if np.linalg.norm(shift) < _FASTEST else velocity
            row = rows[k]
            row[MOVES] = np.abs([velocity, spin]).max() > _AT_REST
            row[POSITION:MOTION], row[ROTATION:POSITION] = state[:3], state[3:7]
            row[MOTION:EXTENT], row[SPIN:SINCE] = row[MOVES] * velocity, row[MOVES] * spin
            row[EXTENT:MOVES], row[SINCE] = np.linalg.norm(link.solid.half_size), -math.inf

    def touched(self, drones: list[int], gap: float) -> set[tuple[int, int]]:
        """The drones and the places in `links` that pressed on each other in the last physics step, or were so near."""
        places = {link[:2]: k for k, link in enumerate(self.links) if k not in self.gone}
        return {
            (i, places[point[2], point[4]])
            for i, drone in enumerate(drones)
            for point in pybullet.getContactPoints(drone, physicsClientId=self.client)
            if (point[2], point[4]) in places and (point[8] < gap or point[9] > 0)
        }

    def _state(self, body: int, index: int) -> Array:
        """Position, quaternion, velocity and angular velocity of a link's centre of mass."""
        if index < 0:
            pose = pybullet.getBasePositionAndOrientation(body, self.client)
            return np.concatenate([*pose, *pybullet.getBaseVelocity(body, self.client)])
        state = pybullet.getLinkState(body, index, 1, 1, self.client)
        return np.concatenate([*state[:2], *state[6:8]])
