"""What every reader returns: a room, what blocks it, and the drones' trips, in metres."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.boxes import boxes_of_cells, merge
from flockopt.envs.scenarios.schema import MAX_OBSTACLES

CELL = 0.5  # m; the side of a grid cell, unless the user gives one
ALTITUDE = 1.0  # m; of a map that has no heights
CEILING = 2.0


class Trip(NamedTuple):
    start: tuple[float, ...]
    goal: tuple[float, ...]
    source: str
    """The file and line that list it."""


@dataclass
class Instance:
    room: Array
    """The lowest and highest corner, (2, 3)."""
    boxes: Array
    """The lowest and highest corner of each, (B, 2, 3)."""
    trips: list[Trip] = field(default_factory=list)
    blocked: Array | None = None
    """Cells that span the room, if the map is a grid. `blocked[i, j]` is the i-th along x and the j-th along y."""
    cell: float | None = None
    """The side of the cells on whose centres drones start and end, if the map has such."""
    planar: bool = True
    settings: dict[str, Any] = field(default_factory=dict)
    """The scenario settings that the source fixes."""
    suspicion: str = ""
    """What may be wrong with the file, should the map turn out to have no room."""

    def _edges(self, blocked: Array) -> list[Array]:
        return [np.linspace(self.room[0, axis], self.room[1, axis], blocked.shape[axis] + 1) for axis in range(2)]

    def merged_boxes(self) -> Array | None:
        """Few boxes that fill the same space as the cells or boxes, or None if a scenario cannot hold them."""
        if self.blocked is not None:
            x, y = self._edges(self.blocked)
            return boxes_of_cells(self.blocked, x, y, (0.0, CEILING), MAX_OBSTACLES)
        boxes = merge(self.boxes)
        return boxes if len(boxes) <= MAX_OBSTACLES else None

    def cropped(self, region: Array) -> "Instance | None":
        """The part between the corners `region` (2, 2), with the trips that begin and end in it. None if it is empty.

        A grid keeps the cells whose centres are inside.
        """
        room = self.room.copy()
        room[:, :2] = region.clip(self.room[0, :2], self.room[1, :2])
        blocked = self.blocked
        if blocked is not None:
            kept = []
            for axis, edges in enumerate(self._edges(blocked)):
                ends = ((edges[:-1] + edges[1:]) / 2).searchsorted(region[:, axis])
                room[:, axis] = edges[ends]
                kept.append(slice(*ends))
            blocked = blocked[tuple(kept)]
        if (room[0] >= room[1]).any():
            return None
        boxes = self.boxes.copy()
        boxes[..., :2] = boxes[..., :2].clip(room[0, :2], room[1, :2])
        ends = np.array([(trip.start[:2], trip.goal[:2]) for trip in self.trips]).reshape(-1, 2, 2)
        inside = ((room[0, :2] < ends) & (ends < room[1, :2])).all(axis=(1, 2))
        return replace(
            self,
            room=room,
            boxes=boxes[(boxes[:, 0] < boxes[:, 1]).all(axis=1)],
            trips=[self.trips[k] for k in np.flatnonzero(inside)],
            blocked=blocked,
        )


def of_cells(blocked: Array, side: float, origin: tuple[float, float] = (0.0, 0.0)) -> Instance:
    """The room of a grid."""
    far = np.add(origin, side * np.array(blocked.shape))
    return Instance(np.array([[*origin, 0.0], [*far, CEILING]]), np.zeros((0, 2, 3)), blocked=blocked)


def cell_center(i: int, j: int, cell: float) -> tuple[float, float, float]:
    return (i + 0.5) * cell, (j + 0.5) * cell, ALTITUDE
