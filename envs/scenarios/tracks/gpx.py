"""GPX: the points of its tracks or, failing that, of its routes or its waypoints, as a table."""

import re
from xml.parsers import expat

from flockopt.envs.scenarios.tracks.table import LogTable, Row

_POINTS = ("trkpt", "rtept", "wpt")
_HEADINGS = {"time": "time", "lat": "latitude", "lon": "longitude", "ele": "elevation (m)", "track": "track"}


class _GpxParser:
    def __init__(self) -> None:
        self.points: dict[str, list[tuple[int, dict[str, str]]]] = {kind: [] for kind in _POINTS}
        """For each point, its line and its fields."""
        self._open: list[str] = []
        self._fields: dict[str, str] = {}
        self._tracks = 0
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = lambda _: self._open.pop()
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = self._refuse_entity

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(name := tag.rpartition(":")[2])
        if name in ("trk", "rte"):
            self._tracks += 1
        elif name in _POINTS:
            self._fields = {"lat": attributes.get("lat", ""), "lon": attributes.get("lon", "")}
            self._fields["track"] = "1" if name == "wpt" else str(self._tracks)
            self.points[name].append((self.parser.CurrentLineNumber, self._fields))

    def _text(self, text: str) -> None:
        if len(self._open) > 1 and self._open[-2] in _POINTS and self._open[-1] in ("time", "ele"):
            self._fields[self._open[-1]] = self._fields.get(self._open[-1], "") + text

    def _refuse_entity(self, *_: object) -> None:
        raise ValueError(f"row {self.parser.CurrentLineNumber}: declares an XML entity, which GPX has no use for")


def read_gpx(text: str) -> LogTable | None:
    if not (text.lstrip().startswith("<") and re.search(r"<(\w+:)?gpx[\s>]", text)):
        return None
    reader = _GpxParser()
    blank_lines = text[: text.index("<")].count("\n")
    try:
        reader.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"row {error.lineno + blank_lines}: is not valid XML: {expat.ErrorString(error.code)}"
        ) from None
    if not (points := next(filter(None, reader.points.values()), None)):
        raise ValueError("is a GPX file without any point")
    present = [key for key in _HEADINGS if 2 * sum(key in fields for _, fields in points) > len(points)]
    rows = [Row(line + blank_lines, [fields.get(key, "").strip() for key in present]) for line, fields in points]
    return LogTable([], Row(rows[0].line, [_HEADINGS[key] for key in present]), rows)
