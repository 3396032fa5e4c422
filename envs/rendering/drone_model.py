"""What a drone looks like: a quadrotor within a hull of radius 1, with its nose along x.

Internal: `bench` may use the names in `__all__`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.scenarios.scenario import Scenario

__all__ = ["FRAME_COLOR", "drone_model", "drone_radii", "magnified", "placed", "target_model"]

FRAME_COLOR = (0.16, 0.17, 0.2)
_ARM = 0.6
_ROTOR = 0.4
_MOST_MAGNIFIED = 40  # drones; a larger team is magnified half as much, so that its members stay apart


class DroneModel(NamedTuple):
    """Triangles (T, 3, 3)."""

    frame: Array
    colored: Array
    """The rotors and the canopy, which take the drone's colour."""


@cache
def drone_model() -> DroneModel:
    hubs = _ARM / math.sqrt(2) * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
    frame = [
        _prism(np.outer([1, 1, -1, -1], hub) + np.outer([-1, 1, 1, -1], hub[::-1] * (-0.09, 0.09)), -0.03, 0.03)
        for hub in hubs[:2]
    ]
    frame += [_prism(hub + 0.07 * _circle(8), -0.08, 0.18) for hub in hubs]
    frame.append(_prism(_circle(8) * (0.32, 0.17), -0.1, 0.1))
    tip, left, right, top = (0.98, 0, 0.16), (0.1, 0.2, 0.16), (0.1, -0.2, 0.16), (0.1, 0, 0.26)
    frame.append(np.array([(tip, left, top), (tip, top, right), (tip, right, left), (left, right, top)]))
    colored = [_prism(hub + _ROTOR * _circle(16), 0.12, 0.14) for hub in hubs]
    colored.append(_prism(_circle(8) * (0.18, 0.12) - (0.08, 0.0), 0.1, 0.19))
    return DroneModel(np.concatenate(frame), np.concatenate(colored))


@cache
def target_model() -> Array:
    """A ball of radius 1."""
    rings = [np.column_stack([r * _circle(12), np.full(12, z)]) for r, z in _circle(12)[np.r_[-2:3]]]
    return _hull(np.vstack([*rings, (0, 0, 1), (0, 0, -1)]))


def _circle(corners: int) -> Array:
    angle = math.tau * np.arange(corners) / corners
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _prism(outline: Array, bottom: float, top: float) -> Array:
    return _hull(np.array([(x, y, z) for x, y in outline for z in (bottom, top)]))


def _hull(points: Array) -> Array:
    return points[scipy.spatial.ConvexHull(points).simplices]


def drone_radii(scenario: Scenario) -> Array:
    return scenario.drones.each("radius", scenario.num_drones)


def magnified(radii: Array, least: float) -> Array:
    """The radii at which to draw a team so that its smallest drone has `least`. Larger ones stay larger."""
    least /= 2 if len(radii) > _MOST_MAGNIFIED else 1
    return np.maximum(radii, least * np.sqrt(radii / radii.min()))


def placed(triangles: Array, positions: Array, orientations: Array, scales: Array | float = 1.0) -> Array:
    """A copy (L, T, 3, 3) for each position (L, 3) and quaternion (L, 4)."""
    matrices = scipy.spatial.transform.Rotation.from_quat(orientations).as_matrix() * np.reshape(scales, (-1, 1, 1))
    turned_corners = triangles.reshape(-1, 3) @ matrices.swapaxes(1, 2) + positions[:, None]
    return turned_corners.reshape(len(positions), len(triangles), 3, 3)
