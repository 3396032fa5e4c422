"""The numerical examples of the five papers, and the flight experiment of one.

The papers' graphs and random draws exist only as figures, so each example states its stand-ins.

Internal: `scripts` may use the names in `__all__`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from flockopt.bench.papers import crazyflies, liu, santilli, shi, sun, wen
from flockopt.errors import InputError, plain_name, unknown

__all__ = ["EXAMPLES", "select"]


class FinishedExample(Protocol):
    """A finished example."""

    clock: str

    def summary(self, name: str) -> dict[str, Any]: ...

    def draw(self, path: Path, beside: Any = None) -> None: ...


EXAMPLES: dict[str, Callable[..., FinishedExample]] = {
    **sun.EXAMPLES,
    **crazyflies.EXAMPLES,
    **shi.EXAMPLES,
    **wen.EXAMPLES,
    **santilli.EXAMPLES,
    **liu.EXAMPLES,
}
"""Each takes `printed`: whether to run the paper's own law and gains by Euler steps, in place of our form."""


def select(name: str | None) -> list[str]:
    """The example called `name`, or all whose names start with it."""
    wanted = plain_name(name or "")
    if names := [wanted] if wanted in EXAMPLES else [known for known in EXAMPLES if known.startswith(wanted)]:
        return names
    raise InputError(unknown("example", name, EXAMPLES))
