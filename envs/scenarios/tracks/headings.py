"""What the heading of a log's column stands for."""

import re
from functools import lru_cache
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
DEGREES = dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), 1.0)
# These are recognized so that a refusal can give the factor.
OTHER_LENGTHS = {"ft": 0.3048, "feet": 0.3048, "in": 0.0254, "inch": 0.0254, "inches": 0.0254, "km": 1000.0}
_UNIT_WORDS = {*TIME_UNITS, *LENGTH_UNITS, *DEGREES, *OTHER_LENGTHS, "px", "pixels"}

# The frames in which a file can give positions, in the order of preference. Any other is the name of a body.
PLAIN = ""
COMPASS = "<compass>"
GEOGRAPHIC = "<geographic>"

_PLACE = "(pos|position|translation|location|coord|state ?estimate|kalman state)"
_AXIS = "(?P<axis>[xyz])"
# Each pattern is matched against a heading's words. Of several columns for one quantity, the earliest pattern wins.
_PATTERNS = (
    ("t", PLAIN, "t|time|seconds"),
    ("t", PLAIN, "time ?stamps?|stamp|ts|sec|secs|millis|micros"),
    ("t", PLAIN, "(elapsed|sim|ros|unix|epoch|rel|relative|flight|gps|utc|date) ?time|elapsed|utc"),
    ("t", PLAIN, "time (elapsed|boot|utc|since .*)"),
    ("t", PLAIN, ".* (stamp|timestamp)"),
    ("axis", PLAIN, f"({_PLACE} ?)?{_AXIS}"),
    ("axis", PLAIN, f"{_AXIS} ?{_PLACE}"),
    ("axis", PLAIN, f"[pt] ?{_AXIS}"),
    ("axis", PLAIN, f"p( [a-z]{{1,2}})+ {_AXIS}"),  # EuRoC's p_RS_R_x
    ("axis", PLAIN, f"(.* )?({_PLACE}|pose|point) {_AXIS}"),
    ("axis", PLAIN, f"(.* )?{_PLACE} ?(?P<axis>[012])"),
    ("x", COMPASS, f"((utm|{_PLACE}) )?east(ing)?"),
    ("y", COMPASS, f"((utm|{_PLACE}) )?north(ing)?"),
    ("z", COMPASS, f"({_PLACE} )?(up|down)"),
    ("x", GEOGRAPHIC, "(.* )?(longitude|lon|lng|long)"),
    ("y", GEOGRAPHIC, "(.* )?(latitude|lat)"),
    ("height", PLAIN, "(rel|relative) (altitude|alt)"),
    ("height", PLAIN, "(altitude|alt|height|h|elevation|ele)( .*)?"),
    ("height", PLAIN, ".* (altitude|alt|height|elevation)"),
    ("id", PLAIN, "id|((drone|agent|body|rigid body|robot|vehicle|object|track|target|ped|pedestrian|uav|cf)( ?id)?)"),
    ("id", PLAIN, "name|child frame id"),
    ("frame", PLAIN, "(frame|step|tick|index|sample)s?( ?(id|no|number|index))?"),
    ("axis", None, f"(?P<body>.+) {_AXIS}"),
    ("axis", None, f"{_AXIS}(?P<body> .+|[0-9]+)"),
)
_NO_POSITION = re.compile(
    r"^[abdgmqrvw] [xyz]$|\b(vel(ocity)?|speed|twist|acc(el)?|acceleration|accelerometer|jerk|dot|ddot|delta"
    r"|rot(ation)?|ori(entation)?|quat(ernion)?|ang(le|ular)?|euler|roll|pitch|yaw|heading|omega|rate|gyro(scope)?"
    r"|force|torque|thrust|motor|wind|mag(netometer)?|err(or)?|std|var(iance)?|cov(ariance)?|bias|residual"
    r"|size|scale|battery|voltage|vbat)\b"
)


class Heading(NamedTuple):
    quantity: str | None  # t, x, y, z, height, frame or id
    rank: int
    unit: str | None
    frame: str = PLAIN
    sign: int = 1


def is_unit(cell: str) -> bool:
    return cell.strip("[]()").lower() in {*TIME_UNITS, *LENGTH_UNITS, *DEGREES, "-"}


def _words(heading: str) -> tuple[str, str | None]:
    """The heading's words in lower case, and its unit."""
    name = heading[:200]
    unit = None
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[]\s*([^\d()\[\]][^()\[\]]*?)\s*[)\]]", name):
        name = bracketed[1]
        unit = re.sub(r"^[^\0-~]s$", "us", bracketed[2].lower())  # a micro sign, in whatever code page it was read
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", " ", name).lower())
    if not unit and len(words) > 1 and words[-1] in _UNIT_WORDS:
        unit = words.pop()
    elif not unit and len(words) == 1 and words[0] in TIME_UNITS:
        unit = words[0]
    return " ".join(words), unit


@lru_cache(maxsize=4096)
def read(heading: str) -> Heading:
    words, unit = _words(heading)
    for rank, (quantity, frame, pattern) in enumerate(_PATTERNS):
        if not (match := re.fullmatch(pattern, words)):
            continue
        if frame is None:
            if _NO_POSITION.search(words) or unit not in (None, *LENGTH_UNITS, *OTHER_LENGTHS):
                break
            frame = match["body"].strip()
        if quantity == "axis":
            quantity = "xyz"[int(match["axis"])] if match["axis"].isdigit() else match["axis"]
        if frame == GEOGRAPHIC and not (unit and unit.isascii()):  # or a degree sign
            unit = "deg"
        if quantity == "t" and unit == "utc":
            unit = None
        return Heading(quantity, rank, unit, frame, -1 if frame == COMPASS and words.endswith("down") else 1)
    return Heading(None, len(_PATTERNS), unit)


def name_a_path(cells: list[str]) -> bool:
    """Whether a row is the header of a table of positions."""
    return {"x", "y"} <= {read(cell).quantity for cell in cells if cell[-1:] and not cell[0].isdigit()}
