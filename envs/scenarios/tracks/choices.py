"""A scenario's `columns` key."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from flockopt.envs.scenarios.schema import plain_key
from flockopt.errors import unknown

QUANTITIES = ("t", "x", "y", "z", "id")
_NUMBER = r"\d*\.?\d+(?:e[-+]?\d+)?"
_CHOICE = re.compile(
    r"(?P<minus>-)?\s*(?P<name>.+?)\s*(\((?P<unit>[^()]+)\))?"
    rf"\s*((?P<by>[*/])\s*(?P<factor>{_NUMBER}))?( (?P<offset>[-+] {_NUMBER}))?"
)


class Choice(NamedTuple):
    """One entry, such as "-7 (mm) * 2 + 1". The offset is in seconds or metres."""

    name: str  # a heading, a number counted from 1, "row", or the quantity whose usual column is meant
    sign: int = 1
    unit: str | None = None
    scale: float | None = None
    offset: float | None = None

    @classmethod
    def parse(cls, quantity: str, text: str, headings: Sequence[str]) -> Self:
        names = list(map(plain_heading, headings))
        text = plain_heading(text)
        if text and text in names:
            return cls(text)
        if not (parts := _CHOICE.fullmatch(text)):
            raise ValueError(f"columns: {quantity} is empty; give a heading or a number")
        name = parts["name"]
        unit = parts["unit"]
        if unit and (with_unit := text[parts.start("name") : parts.end("unit") + 1]) in names:
            name = with_unit
            unit = None
        scale = None
        if parts["by"]:
            factor = float(parts["factor"])
            scale = 1 / factor if parts["by"] == "/" and factor else factor
        offset = float(parts["offset"].replace(" ", "")) if parts["offset"] else None
        return cls(name, -1 if parts["minus"] else 1, unit, scale, offset)


class Choices(NamedTuple):
    """The whole key."""

    given: dict[str, Choice]
    listed: bool = False
    """Whether it was a list, in which case an axis that is left out is not looked for."""

    @classmethod
    def parse(cls, value: Any, headings: Sequence[str]) -> Self:
        listed = isinstance(value, list | tuple) and len(value) in (3, 4)
        if listed:
            value = dict(zip(QUANTITIES, value, strict=False))
        if not isinstance(value, dict | None):
            raise ValueError(
                "columns: must be a list [t, x, y, z] or [t, x, y], or a table with some of t, x, y, z and id"
            )
        texts = {plain_key(key): str(text) for key, text in (value or {}).items()}
        for key in texts.keys() - QUANTITIES:
            raise ValueError(f"columns: {unknown('key', key, QUANTITIES)}")
        return cls({key: Choice.parse(key, text, headings) for key, text in texts.items()}, listed)

    @property
    def complete(self) -> bool:
        """Whether nothing needs to be guessed."""
        return {"t", "x", "y"} <= self.given.keys()

    @property
    def headings(self) -> set[str]:
        """Those that the file must have."""
        return {choice.name for choice in self.given.values() if not choice.name.isdecimal()} - {*QUANTITIES, "row"}


def plain_heading(heading: str) -> str:
    return " ".join(heading.lower().split())


def without_unit(heading: str) -> str:
    return re.sub(r"\s*[(\[].*", "", heading)


def names_the_chosen(columns: Any, cells: Sequence[str]) -> bool:
    """Whether a row holds the headings that the key `columns` asks for, if it asks for any."""
    names = set(map(plain_heading, cells))
    wanted = Choices.parse(columns, cells).headings
    return bool(wanted) and wanted <= names | set(map(without_unit, names))
