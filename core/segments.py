"""Distances from a segment to an obstacle.

Internal: shared by flockopt's packages.
"""

from flockopt.geometry import round_surface, surface
from flockopt.kernel import Vec, add, clamp, dot, inlined, subroutine
from flockopt.team import BOX, SPHERE


@inlined
def nearest_along_round(shape: int, half_size: Vec, start: Vec, step: Vec) -> tuple[float, Vec]:
    """`nearest_along` for a sphere or a cylinder."""
    flat = (step[0], step[1], step[2] if shape == SPHERE else 0.0)
    share = clamp(-dot(start, flat) / max(dot(flat, flat), 1e-18), 0.0, 1.0)
    return round_surface(shape, half_size[0], add(start, step, share))


@subroutine
def nearest_along(shape: int, half_size: Vec, start: Vec, step: Vec) -> tuple[float, Vec]:
    """The least signed distance on the way from `start` to `start + step`, and the outward normal there.

    `start` is relative to the obstacle's centre.
    """
    if shape != BOX:
        return nearest_along_round(shape, half_size, start, step)
    low = 0.0
    high = 1.0
    share = 0.0
    for attempt in range(16):  # the distance is convex along the way, so its slope says where the least lies
        distance, normal = surface(shape, half_size, add(start, step, share))
        slope = dot(normal, step)
        low, high = (share, high) if slope < 0 else (low, share)
        if abs(slope) * (high - low) < 1e-4:
            break
        share = (low + high) / 2 if attempt else 1.0
    return distance, normal
