"""Patches: the one form in which controllers hold a piece of an obstacle, and the patch that a told sighting shows.

A patch is an upright box, or all that lies within a `radius` of a point or of an upright line. With neither extent nor
radius it is a surface point. Controllers ask it for distances, and so need not know what shapes exist.

Internal: shared by flockopt's packages.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.geometry.shapes import BOX, CYLINDER, SPHERE, surface
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, norm, scale, sub, subroutine

ENDLESS = 1e4  # m
ALL_AXES = 7
_FLAT = 100.0  # m; a ball of this radius stands for a plane
_POINT = 1e-3  # m; a smaller ball is a surface point
_FACING = 1e-4  # a box's normal has at least this component along an axis on which one of its faces shows


class Patch(NamedTuple):
    center: Vec
    half_size: Vec
    radius: float


@inlined
def is_upright(patch: Patch) -> bool:
    """Whether it is the same at every height."""
    return patch.half_size[2] >= ENDLESS


@inlined
def _from_axis(patch: Patch, offset: Vec) -> tuple[float, Vec]:
    away = (offset[0], offset[1], 0.0 if is_upright(patch) else offset[2])
    length = norm(away)
    return length - patch.radius, scale(away, 1.0 / length) if length > 0 else (1.0, 0.0, 0.0)


@inlined
def _is_round(patch: Patch) -> bool:
    return patch.radius > 0 or patch.half_size == ZERO


@inlined
def distance_from(patch: Patch, point: Vec) -> tuple[float, Vec]:
    """The signed distance of a point, and the outward normal."""
    offset = sub(point, patch.center)
    if _is_round(patch):
        return _from_axis(patch, offset)
    return surface(BOX, patch.half_size, offset)


@inlined
def nearest_along_round(patch: Patch, start: Vec, step: Vec) -> tuple[float, Vec]:
    """`nearest_along` for a patch that has a radius, or is a point."""
    offset = sub(start, patch.center)
    flat = (step[0], step[1], 0.0 if is_upright(patch) else step[2])
    return _from_axis(patch, add(offset, step, clamp(-dot(offset, flat) / max(dot(flat, flat), 1e-18), 0.0, 1.0)))


@subroutine
def nearest_along(patch: Patch, start: Vec, step: Vec) -> tuple[float, Vec]:
    """The least signed distance on the way from `start` to `start + step`, and the outward normal there."""
    if _is_round(patch):
        return nearest_along_round(patch, start, step)
    low = 0.0
    high = 1.0
    share = 0.0
    for attempt in range(16):  # the distance is convex along the way, so its slope says where the least lies
        distance, normal = distance_from(patch, add(start, step, share))
        slope = dot(normal, step)
        low, high = (share, high) if slope < 0 else (low, share)
        if abs(slope) * (high - low) < 1e-4:
            break
        share = (low + high) / 2 if attempt else 1.0
    return distance, normal


@inlined
def height_above(patch: Patch, point: Vec, outward: Vec) -> float:
    """How far a point lies beyond the plane that touches the patch with the normal `outward`."""
    support = dot(patch.half_size, (abs(outward[0]), abs(outward[1]), abs(outward[2]))) + patch.radius
    return dot(sub(point, patch.center), outward) - support


@inlined
def measured_axes(shape: int, normal: Vec) -> int:
    """A bit for each axis along which a sighting gives the obstacle's true extent. A box's does where a face shows."""
    if shape != BOX:
        return ALL_AXES
    return int(abs(normal[0]) > _FACING) + 2 * int(abs(normal[1]) > _FACING) + 4 * int(abs(normal[2]) > _FACING)


@subroutine
def told_patch(shape: int, center: Vec, nearest: Vec, normal: Vec, unseen: float) -> Patch:
    """The patch about an obstacle's `center` that reaches to its `nearest` point, and `unseen` farther where it may."""
    reach = sub(nearest, center)
    if shape == BOX:
        measured = measured_axes(shape, normal)
        x = abs(reach[0]) + (0.0 if measured & 1 else unseen)
        y = abs(reach[1]) + (0.0 if measured & 2 else unseen)
        z = abs(reach[2]) + (0.0 if measured & 4 else unseen)
        return Patch(center, (x, y, z), 0.0)
    radius = dot(reach, normal)
    if radius < _POINT:  # of what lies behind a surface point, only the tangent plane is known
        radius = min(unseen, _FLAT)
        return Patch(add(nearest, normal, -radius), ZERO, radius)
    return Patch(center, (0.0, 0.0, ENDLESS if shape == CYLINDER else 0.0), radius)


@inlined
def sighting_code(upright: bool) -> int:
    """The `obstacle_shape` of something round, or of a surface point, which is a ball with no radius."""
    return int(CYLINDER if upright else SPHERE)


def from_map_keys(known: Observation) -> tuple[Array, Array, Array]:
    """The centres, half sizes and radii of the patches that the `map_` keys describe."""
    shape, size = known["map_shape"], known["map_half_size"]
    half_size = np.where((shape == BOX)[..., None], size, (shape == CYLINDER)[..., None] * [0.0, 0.0, ENDLESS])
    return known["map_center"], half_size, np.where(shape == BOX, 0.0, size[..., 0])


def box_map_keys(center: Array, half_size: Array) -> Observation:
    """`to_map_keys` for boxes alone. A slot is empty if its size is zero."""
    mask = (half_size[..., 0] > 0).view(np.int8)
    return {"map_mask": mask, "map_shape": mask * np.int32(BOX), "map_center": center, "map_half_size": half_size}


def to_map_keys(mask: Array, center: Array, half_size: Array, radius: Array) -> Observation:
    """The inverse of `from_map_keys`, for the patches that `mask` marks."""
    shape = np.where(radius == 0, BOX, np.where(half_size[..., 2] >= ENDLESS, CYLINDER, SPHERE))
    size = np.where((radius > 0)[..., None], radius[..., None], half_size)
    return {
        "map_mask": mask.astype(np.int8),
        "map_shape": (shape * mask).astype(np.int32),
        "map_center": (center * mask[..., None]).astype(np.float32),
        "map_half_size": (size * mask[..., None]).astype(np.float32),
    }
