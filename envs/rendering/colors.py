"""The colours of drones, targets and the rest, which are the same in every picture.

Internal: `bench` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array

__all__ = ["CONTACT", "FURNITURE", "SHADOW", "TARGET", "WALL", "WALL_SIDE", "drone_color", "drone_colors"]

TARGET = (0.9, 0.2, 0.15)
CONTACT = (1.0, 0.0, 0.8)
LINK = (0.35, 0.37, 0.4)
MAPPED = (0.95, 0.72, 0.0)
NEUTRAL = (0.25, 0.27, 0.3)
WALL = (0.36, 0.4, 0.48)  # where it is cut
WALL_SIDE = (0.8, 0.83, 0.87)
FURNITURE = (0.85, 0.77, 0.66)
MOVER = (0.66, 0.6, 0.56)
ADDED = (0.6, 0.72, 0.64)  # a body of the user's own
TARGET_BODY = (0.95, 0.6, 0.55)
FLOOR = (0.985, 0.985, 0.975)
TILE = (0.93, 0.935, 0.935)
SHADOW = (0.84, 0.85, 0.865)
DROPPED_OUT = (0.75, 0.75, 0.75)
_PALETTE = (  # no red, which is the targets'
    *("#1f6fd0", "#f08214", "#1ea05a", "#915ac8", "#14aabe", "#c8a00a"),
    *("#e15fa0", "#82553c", "#202f7a", "#7fae1b", "#0b6660", "#6e1f5a"),
)
_RGB = np.array([list(bytes.fromhex(color[1:])) for color in _PALETTE]) / 255


def drone_color(drone: int) -> str:
    return _PALETTE[drone % len(_PALETTE)]


def drone_colors(drones: Array) -> Array:
    """(L, 3) in [0, 1] for drones' numbers (L,). The number -1 is nobody's."""
    drones = np.asarray(drones, int)
    return np.where(drones[:, None] < 0, NEUTRAL, _RGB[drones % len(_RGB)])
