"""The `[course]` table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from flockopt.envs.scenarios.schema.fields import MAX_OBSTACLES, Name, Real, Table, Whole, number
from flockopt.team import MAX_DRONES

_KEYS = {
    "doorway": ("width",),
    "corridor": ("width", "length"),
    "pocket": ("width", "length"),
    "maze": ("width", "cells"),
    "patrol": ("width", "cells", "people", "speed"),
    "thicket": ("pillars",),
    "pursuit": ("width", "length", "speed"),
    "hall": ("length", "walls", "targets", "speed", "start", "radius"),
    "house": ("width", "cells", "targets", "speed"),
}
_WIDTHS = {"doorway": 0.45, "corridor": 0.3, "pocket": 2.0, "maze": 0.9, "patrol": 0.7, "pursuit": 2.0, "house": 0.9}
MAX_HALL_WALLS = 400
MAX_HOUSE_CELLS = 11  # rooms along a house, whose walls and furniture then stay within the limit on obstacles
MAX_CELLS = 45  # along a maze's side; its walls then stay within the limit on obstacles


class Course(Table):
    """A walled course whose starts, targets and obstacles are drawn from the seed."""

    kind: Annotated[
        Literal["doorway", "corridor", "pocket", "maze", "patrol", "thicket", "pursuit", "hall", "house"], Name
    ]
    width: Annotated[Real, number(0, 10, above=True)] | None = None
    length: Annotated[Real, number(0.1, 100)] | None = None
    cells: Annotated[Whole, number(2, MAX_CELLS)] | None = None
    pillars: Annotated[Whole, number(1, MAX_OBSTACLES - 5)] = 40
    people: Annotated[Whole, number(1, 20)] = 2
    speed: Annotated[Real, number(0, 5)] = 0.25
    walls: Annotated[Whole, number(0, MAX_HALL_WALLS)] | None = None
    targets: Annotated[Whole, number(1, MAX_DRONES)] | None = None
    start: Annotated[Literal["near", "far"], Name] = "near"
    radius: Annotated[Real, number(0, 1, above=True)] | None = None
    yaw: Annotated[Real, number(-360, 360)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if extra := self.model_fields_set - {"kind", "yaw", *_KEYS[self.kind]}:
            raise ValueError(f"a {self.kind} takes {' and '.join(_KEYS[self.kind])}, but no {min(extra)}; remove it")
        if self.kind in ("pursuit", "patrol") and not self.speed:
            raise ValueError("speed must be greater than 0")
        if self.kind == "house" and (self.cells or 0) > MAX_HOUSE_CELLS:
            raise ValueError(f"a house has at most {MAX_HOUSE_CELLS} cells along its side")
        return self

    @property
    def opening(self) -> float:
        """The free width of the door, the corridor, the pocket or a maze's lanes, in metres."""
        return self.width or _WIDTHS.get(self.kind, float("inf"))

    @property
    def takes_any_task(self) -> bool:
        return self.kind in ("hall", "house")

    @property
    def task(self) -> str:
        """The task that the course is drawn for."""
        return "track" if self.kind == "pursuit" else "navigate"
