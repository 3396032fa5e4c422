"""What the heading of a log's column stands for."""

import re
from typing import NamedTuple

TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nsecs", "nanos", "nanosec", "nanoseconds"), 1e-9),
    "min": 60.0,
}
LENGTH_UNITS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("cm", "centimetres", "centimeters"), 1e-2),
    **dict.fromkeys(("mm", "millimetres", "millimeters"), 1e-3),
}
_OTHER_LENGTHS = {"ft", "feet", "in", "inch", "inches", "km", "px", "pixels"}
_PLACE = "(pos|position|translation|location|coord|state ?estimate|kalman state)"
_AXIS = "(?P<axis>[xyz])"
# Each pattern is matched against a heading's words. Of several columns for one quantity, the earliest pattern wins.
_PATTERNS = (
    ("t", "t|time|seconds"),
    ("t", "time ?stamps?|stamp|ts|sec|secs|millis|micros"),
    ("t", "(elapsed|sim|ros|unix|epoch|rel|relative|flight) time|time (elapsed|boot|since .*)|elapsed"),
    ("t", ".* (stamp|timestamp)"),
    ("xyz", f"({_PLACE} ?)?{_AXIS}"),
    ("xyz", f"{_AXIS} ?{_PLACE}"),
    ("xyz", f"[pt] ?{_AXIS}"),
    ("xyz", f"p( [a-z]{{1,2}})+ {_AXIS}"),  # EuRoC's p_RS_R_x
    ("xyz", f"(.* )?({_PLACE}|pose|point) {_AXIS}"),
    ("xyz", f"(.* )?{_PLACE} ?(?P<axis>[012])"),
    ("id", "id|((drone|agent|body|rigid body|robot|vehicle|object|track|target|ped|pedestrian|uav|cf)( ?id)?)"),
    ("id", "name|child frame id"),
)


class Heading(NamedTuple):
    quantity: str | None  # t, x, y, z or id
    rank: int
    unit: str | None


def is_unit(cell: str) -> bool:
    return cell.strip("[]()").lower() in {*TIME_UNITS, *LENGTH_UNITS, "-"}


def read(heading: str) -> Heading:
    name, unit = heading, None
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[]\s*([^\d()\[\]][^()\[\]]*?)\s*[)\]]", heading[:200]):
        name, unit = bracketed[1], bracketed[2].lower()
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower())
    if not unit and len(words) > 1 and words[-1] in {*TIME_UNITS, *LENGTH_UNITS, *_OTHER_LENGTHS}:
        unit = words.pop()
    elif not unit and len(words) == 1 and words[0] in TIME_UNITS:
        unit = words[0]
    for rank, (quantity, pattern) in enumerate(_PATTERNS):
        if match := re.fullmatch(pattern, " ".join(words)):
            if quantity == "xyz":
                quantity = "xyz"[int(match["axis"])] if match["axis"].isdigit() else match["axis"]
            return Heading(quantity, rank, unit)
    return Heading(None, len(_PATTERNS), unit)


def name_a_path(cells: list[str]) -> bool:
    """Whether a row is the header of a table of positions."""
    return {"x", "y"} <= {read(cell).quantity for cell in cells if cell[-1:] and not cell[0].isdigit()}
