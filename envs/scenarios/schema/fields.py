"""The limits, field types and base class that every table shares."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from flockopt.errors import plain_name, unknown

FORMAT = 1
MAX_OBSTACLES = 2_000
MAX_DURATION = 86_400.0
MAX_PATH_TIME = 10 * MAX_DURATION
MAX_WAYPOINTS = 2_000_000
MAX_COORDINATE = 1_000.0
MAX_ALTITUDE = 100.0
MAX_PATH_SPEED = 20.0
MAX_LINKS = 256
MAX_IN_TRANSIT = 20_000_000  # messages
MAX_KNOWN = 4_000_000  # drones times obstacles under `known_map`; 128 MB in each observation
START_GAP = 0.002  # m; the least free space around a listed start


def plain_key(key: object) -> str:
    return plain_name(str(key)).replace("-", "_")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def check_point(point: tuple[float, ...]) -> tuple[float, ...]:
    if len(point) not in (2, 3):
        raise ValueError(f"has {len(point)} numbers; write [x, y, z] or [x, y]")
    return point


def number(low: float, high: float, *, above: bool = False) -> Any:
    return Field(gt=low, le=high) if above else Field(ge=low, le=high)


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Name = BeforeValidator(lambda value: plain_name(value) if isinstance(value, str) else value)
Coordinate = Annotated[Real, number(-MAX_COORDINATE, MAX_COORDINATE)]
Length = Annotated[Real, number(0, MAX_COORDINATE, above=True)]
Point = Annotated[tuple[Coordinate, ...], AfterValidator(check_point)]
Size = Annotated[tuple[Length, ...], AfterValidator(check_point)]
Edge = tuple[Whole, Whole]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        table: dict[str, Any] = {}
        for key, value in data.items():
            if (name := plain_key(key)) not in cls.model_fields:
                raise ValueError(unknown("key", key, cls.model_fields))
            if name in table:
                raise ValueError(f"key {name!r} is given twice; keep one")
            table[name] = value
        return table

    def _exactly_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")
