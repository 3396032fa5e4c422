"""The tables that change the problem of `track`: `[sensor]` and `[constraints]`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from flockopt.envs.scenarios.schema.fields import MAX_COORDINATE, Real, Table, Whole, number
from flockopt.envs.scenarios.schema.paths import Demand
from flockopt.team import MAX_DRONES

_Weight = Annotated[Real, number(1e-2, 1e2)]
_Turn = Annotated[Real, number(-2, 2)]


class SensorKeys(Table):
    """Each drone weighs the distance to its targets by a matrix of its own."""

    bearing: _Weight = 1.0
    range: _Weight = 0.1
    turn: _Turn = 0.2
    fade: Annotated[Real, number(0, 0.9)] = 0.5
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None

    @property
    def weights(self) -> tuple[float, float]:
        """The least and the largest eigenvalue that a drone's matrix can have."""
        return min(self.bearing, self.range) * (1 - self.fade), max(self.bearing, self.range) * (1 + self.fade)


class Fence(Table):
    """A half-plane that one drone alone knows."""

    heading: Real
    distance: Annotated[Real, number(0, MAX_COORDINATE, above=True)]
    drone: Annotated[Whole, Field(ge=0)] | None = None
    turn: _Turn = 0.0


class Constraints(Demand):
    """Limits on the formation's centre. They move with an anchor, which meets them all, so they never conflict."""

    fences: tuple[Fence, ...] = Field((), max_length=MAX_DRONES)
    rail: Real | None = None
    turn: _Turn = 0.0

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if not self.fences and self.rail is None:
            raise ValueError("give fences, a rail or both")
        if self.turn and self.rail is None:
            raise ValueError("turn goes with rail; a fence has a turn of its own")
        return self

    def owners(self, size: int) -> list[int]:
        """The drone that knows each fence. Those that name none are dealt out in turn."""
        return [k % size if fence.drone is None else fence.drone for k, fence in enumerate(self.fences)]
