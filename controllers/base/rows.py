"""An observation that has been checked, as controllers pass it among themselves."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import repeat
from typing import Any

from flockopt.arrays import Array
from flockopt.errors import InputError
from flockopt.observation import BEACON_KEYS


class MissingKeyError(InputError, KeyError):
    def __str__(self) -> str:
        return f"the observation has no key {self.args[0]!r}; start from Team.blank_observation(), which has them all"


class Rows(dict[str, Array]):
    """One row for each drone, in arrays that kernels can take.

    `layout` is equal for two of them whose arrays have the same shapes, and None once a key has been replaced.
    `beacons_read` collects the beacon keys that have been read, since those cost traffic.
    `records` keeps the kernels' records of its arrays, which saves each layer 2% of a step.
    """

    def __init__(self, arrays: Any = (), layout: Hashable = None, beacons_read: set[str] | None = None) -> None:
        super().__init__(arrays)
        self.layout = layout
        self.beacons_read = set() if beacons_read is None else beacons_read
        self.records: dict[Hashable, Any] = {}

    def __getitem__(self, key: str) -> Array:
        if key in BEACON_KEYS:
            self.beacons_read.add(key)
        return dict.__getitem__(self, key)

    def __missing__(self, key: str) -> Array:
        raise MissingKeyError(key)

    def __setitem__(self, key: str, value: Array) -> None:
        self.layout, self.records = None, {}
        super().__setitem__(key, value)

    def update(self, *others: Any, **arrays: Any) -> None:
        self.layout, self.records = None, {}
        super().update(*others, **arrays)

    def __ior__(self, other: Any) -> "Rows":  # type: ignore[override,misc]
        self.update(other)
        return self

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401 - it must go through __getitem__

    def part(self, rows: slice) -> "Rows":
        """Some of the rows, as views."""
        layout = (self.layout, rows.start, rows.stop)
        return Rows({key: array[rows] for key, array in self.items()}, layout, self.beacons_read)

    def row(self, row: int) -> "Rows":
        """A copy of one drone's row."""
        return Rows({key: array[row].copy() for key, array in self.items()}, None, self.beacons_read)


def arrays_of(obs: Any, keys: Iterable[str]) -> Iterator[Array]:
    """Those of several keys, none of which is a beacon's, in a third of the time of looking each one up in `Rows`."""
    return map(dict.__getitem__, repeat(obs), keys)
