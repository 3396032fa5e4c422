"""Flying a large batch of worlds on several threads."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.contract import Controller, Seed
from flockopt.threads import Threads

_ROW_ATTRIBUTES = ("infeasible", "detouring", "waypoints")


class Threaded(Controller):
    """Equal controllers, each of which flies its share of the worlds on a thread of its own.

    A world flies the same in any share. What this class does not gather from all, it reads from the first.
    """

    def __init__(self, copies: Sequence[Controller]) -> None:
        self._copies, self._flying, self._threads = copies, copies[:1], Threads()
        super().__init__(copies[0].team)
        self.gains, self.distributed = copies[0].gains, copies[0].distributed  # type: ignore[misc]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` answers as it does for a batch too small to share out."""
        return type(self._copies[0])

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Threaded, (self._copies,), vars(self)

    def __getattr__(self, name: str) -> Any:
        if name in _ROW_ATTRIBUTES:
            return np.concatenate([getattr(copy, name) for copy in self._flying])
        if name == "infeasible_count":
            return sum(getattr(copy, name) for copy in self._flying)
        return getattr(self._copies[0], name)

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        for copy in self._copies:
            copy.reset(self.seed)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            size = self.team.num_drones
            worlds = len(obs["time"]) // size
            self._flying = self._copies[:worlds]
            firsts = np.linspace(0, worlds, len(self._flying) + 1).astype(int).tolist()
            self._shares = [slice(first * size, last * size) for first, last in pairwise(firsts)]
            seeds = self._world_seeds(obs)
            for copy, (first, last) in zip(self._flying, pairwise(firsts), strict=True):
                copy.reset(seeds[first:last])

    def command(self, obs: Observation) -> Array:
        velocity = np.empty((len(obs["time"]), 3))

        def fly(copy: Controller, rows: slice) -> None:
            velocity[rows] = copy.velocity(_rows_of(obs, rows))

        self._threads.run(fly, self._pairs())
        return velocity

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        goals = [goal for copy, rows in self._pairs() if (goal := copy.goal(_rows_of(obs, rows)))]
        return tuple(map(np.concatenate, zip(*goals, strict=True))) or None  # type: ignore[return-value]

    @property
    def unreachable(self) -> Array:
        return np.concatenate([copy.unreachable for copy in self._flying])

    def _sent(self) -> tuple[Any, Any]:
        if not self._rows:
            return 0, 0
        counts = np.zeros((2, self._rows))
        for copy, rows in self._pairs():
            counts[0, rows], counts[1, rows] = copy.sent
        return counts[0], counts[1]

    def _pairs(self) -> list[tuple[Controller, slice]]:
        return list(zip(self._flying, self._shares, strict=True))


def _rows_of(obs: Observation, rows: slice) -> Observation:
    return {key: array[rows] for key, array in obs.items()}
