"""Painting flat-coloured triangles into an image with a depth buffer."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.envs.rendering.cutting import clip
from flockopt.kernel import inlined, kernel

NEAR = 0.05  # m; what is nearer to the eye is not drawn
_SHOWS_THROUGH = 0.3  # m; a point this far behind a surface is still drawn


class Lens(NamedTuple):
    """A pinhole camera."""

    eye: Array  # (3,)
    axes: Array  # (3, 3) its rows are right, up and ahead
    focal_length: float  # pixels
    size: Array  # (2,) width and height in pixels

    def seen(self, points: Array) -> Array:
        """On the camera's axes."""
        return ((points.reshape(-1, 3) - self.eye) @ self.axes.T).reshape(points.shape)

    def project(self, points: Array) -> tuple[Array, Array]:
        """The pixels (..., 2) and depths (...) of points (..., 3). Pixels mean nothing behind the camera."""
        seen = self.seen(points)
        return self.pixels(seen), seen[..., 2]

    def pixels(self, seen: Array) -> Array:
        return seen[..., :2] * (self.focal_length, -self.focal_length) / np.maximum(seen[..., 2:], NEAR) + self.size / 2


class Canvas(NamedTuple):
    lens: Lens
    image: Array  # (H, W, 3) uint8
    nearness: Array  # (H, W) one over the depth

    @classmethod
    def blank(cls, lens: Lens) -> Self:
        width, height = lens.size
        return cls(lens, np.full((height, width, 3), 255, np.uint8), np.zeros((height, width)))

    def copy(self) -> Self:
        return self._replace(image=self.image.copy(), nearness=self.nearness.copy())

    def paint(self, triangles: Array, colors: ArrayLike) -> None:
        """Triangles (T, 3, 3), seen from either side, in their colours (T, 3) or in one, from 0 to 1."""
        seen = self.lens.seen(triangles)
        seen, source, _, _ = clip(seen, NEAR - seen[..., 2])
        corners = np.concatenate([self.lens.pixels(seen), 1 / seen[..., 2:]], axis=2)
        ink = np.rint(255 * np.broadcast_to(np.asarray(colors), (len(triangles), 3))[source].clip(0, 1)).astype(
            np.uint8
        )
        _fill(corners, ink, self.image, self.nearness)

    def sprinkle(self, points: Array, colors: Array, side: int) -> None:
        """Squares of so many pixels, unless a surface is well in front. Of two at one place, the later shows."""
        pixels, depth = self.lens.project(points)
        corner = np.rint(pixels - side / 2)
        shown = (depth > NEAR) & (corner >= 0).all(axis=1) & (corner + side <= self.lens.size).all(axis=1)
        column, row = corner[shown].astype(int).T
        shown[shown] = (depth[shown] - _SHOWS_THROUGH) * self.nearness[row, column] < 1
        x, y = corner[shown].astype(int).T[..., None, None]
        step = np.arange(side)
        self.image[y + step[:, None], x + step] = np.rint(255 * colors[shown, None, None])


@inlined
def _span(corners: Array, y: float) -> tuple[float, float]:
    """Between which columns the triangle covers this row."""
    left = math.inf
    right = -math.inf
    for k in range(3):
        a, b = corners[k], corners[(k + 1) % 3]
        if (a[1] <= y) != (b[1] <= y):
            x = (a[0] * (b[1] - y) - b[0] * (a[1] - y)) / (b[1] - a[1])
            left = min(left, x)
            right = max(right, x)
    return left, right


@inlined
def _pixel_from(coordinate: float, count: int) -> int:
    """The first of `count` pixels whose middle is not before the coordinate."""
    return math.ceil(min(max(coordinate - 0.5, 0.0), float(count)))


@kernel
def _fill(triangles: Array, ink: Array, image: Array, nearness: Array) -> None:
    """Each corner is a column, a row and a nearness, which is linear over the image."""
    height, width = nearness.shape
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])
        if not abs(area) > 1e-9:
            continue
        per_column = ((b[2] - a[2]) * (c[1] - a[1]) - (c[2] - a[2]) * (b[1] - a[1])) / area
        per_row = ((c[2] - a[2]) * (b[0] - a[0]) - (b[2] - a[2]) * (c[0] - a[0])) / area
        for row in range(_pixel_from(min(a[1], b[1], c[1]), height), _pixel_from(max(a[1], b[1], c[1]), height)):
            left, right = _span(triangles[t], row + 0.5)
            for column in range(_pixel_from(left, width), _pixel_from(right, width)):
                near = a[2] + per_column * (column + 0.5 - a[0]) + per_row * (row + 0.5 - a[1])
                if near > nearness[row, column] * (1 + 1e-9):
                    nearness[row, column] = near
                    for channel in range(3):
                        image[row, column, channel] = ink[t, channel]
