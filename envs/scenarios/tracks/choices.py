"""A scenario's `columns` key: reading it, and writing it back as a line that can be pasted."""

import json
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
            if not 1e-12 <= (factor := float(parts["factor"])) <= 1e12:
                raise ValueError(f"columns: cannot scale {quantity} by {factor:g}")
            scale = 1 / factor if parts["by"] == "/" else factor
        offset = float(parts["offset"].replace(" ", "")) if parts["offset"] else None
        return cls(name, -1 if parts["minus"] else 1, unit, scale, offset)

    def flipped(self) -> "Choice":
        return self._replace(sign=-self.sign, offset=-self.offset if self.offset else self.offset)

    def spelled(self) -> str | int:
        text = "-" * (self.sign < 0) + self.name
        if self.unit:
            text += f" ({self.unit})"
        if self.scale:
            divisor = f"{1 / self.scale:.12g}"
            text += f" / {divisor}" if self.scale < 1 and len(divisor) < 12 else f" * {self.scale:.12g}"
        if self.offset is not None:
            text += f" {'-' if self.offset < 0 else '+'} {abs(self.offset):.12g}"
        return int(text) if re.fullmatch(r"-?[0-9]+", text) else text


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

    def of(self, quantity: str) -> Choice:
        return self.given.get(quantity, Choice(quantity))

    def changed(self, **choices: Choice) -> "Choices":
        return Choices(self.given | choices, self.listed and "id" not in choices)

    def value(self) -> list[str | int] | dict[str, str | int]:
        """What `parse` takes."""
        spelled = {quantity: self.given[quantity].spelled() for quantity in QUANTITIES if quantity in self.given}
        return list(spelled.values()) if self.listed else spelled

    def line(self) -> str:
        """The key as a line of TOML."""
        if isinstance(value := self.value(), list):
            return f"columns = {json.dumps(value, ensure_ascii=False)}"
        entries = (f"{quantity} = {json.dumps(entry, ensure_ascii=False)}" for quantity, entry in value.items())
        return f"columns = {{ {', '.join(entries)} }}"


def numbered(at: int, **modifiers: Any) -> Choice:
    """The choice of the column at index `at`."""
    return Choice(str(at + 1), **modifiers)


def plain_heading(heading: str) -> str:
    return " ".join(heading.lower().split())
