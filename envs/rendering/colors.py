"""The colours of drones, targets and the rest, which are the same in every picture.

Internal: `bench` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array

__all__ = ["CONTACT", "TARGET", "WALL", "drone_color", "drone_colors"]

TARGET = (0.9, 0.2, 0.15)
CONTACT = (1.0, 0.0, 0.8)
LINK = (0.35, 0.37, 0.4)
MAPPED = (0.95, 0.72, 0.0)
NEUTRAL = (0.25, 0.27, 0.3)
OBSTACLE = (0.62, 0.6, 0.56)
WALL = (0.42, 0.46, 0.53)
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
