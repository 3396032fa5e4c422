"""Flying a large batch of worlds on several threads."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import MOVER_MARGIN, Command
from flockopt.controllers.base.rows import Rows
from flockopt.controllers.contract import Controller, Seed
from flockopt.threads import Threads


def threaded(copies: Sequence[Controller]) -> Controller:
    """One controller made of equal `copies`. It is of a subclass of theirs, so it serves wherever one of them would."""
    return _subclass(type(copies[0]))(copies)


@cache
def _subclass(kind: type[Controller]) -> Callable[[Sequence[Controller]], Controller]:
    names = ("unreachable", "infeasible", *kind.row_results)
    gathered = {name: property(partial(_Threaded._gathered, name=name)) for name in names}
    return type(kind.__name__, (_Threaded, kind), gathered)


class _Threaded(Controller):
    """Each copy flies its share of the worlds on a thread of its own. A world flies the same in any share.

    The `row_results` are gathered from all copies. Settings are read from the first.
    """

    def __init__(self, copies: Sequence[Controller]) -> None:
        self._copies = copies
        self._flying = copies[:1]
        self._threads = Threads()
        Controller.__init__(self, copies[0].team)
        self.gains = copies[0].gains
        self.distributed = copies[0].distributed  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return threaded, (self._copies,), vars(self)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._copies[0], name)
        if not isinstance(value, Controller):
            return value
        inner: Any = threaded([getattr(copy, name) for copy in self._flying])
        inner._flying = inner._copies
        return inner

    def default_gains(self) -> dict[str, Any]:
        return self._copies[0].default_gains()

    @property
    def parts(self) -> tuple[Controller, ...]:
        return self._copies[0].parts

    def reset(self, seed: Seed = None) -> None:
        Controller.reset(self, seed)
        for copy in self._copies:
            copy.reset(self.seed)

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            size = self.team.num_drones
            worlds = len(obs["time"]) // size
            self._flying = self._copies[:worlds]
            firsts = np.linspace(0, worlds, len(self._flying) + 1).astype(int).tolist()
            seeds = self._world_seeds()
            for copy, (first, last) in zip(self._flying, pairwise(firsts), strict=True):
                copy.reset(seeds[first:last])
            self._shares = [slice(first * size, last * size) for first, last in pairwise(firsts)]

    def command(self, obs: Observation) -> Array:
        velocity = np.empty((len(obs["time"]), 3))

        def fly(copy: Controller, rows: slice) -> None:
            velocity[rows] = copy.velocity(_part(obs, rows))

        self._threads.run(fly, list(zip(self._flying, self._shares, strict=True)))
        return velocity

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        ends = np.cumsum([0, *(copy._rows for copy in self._flying)]).tolist()
        goals = [copy.goal(_part(obs, slice(*rows))) for copy, rows in zip(self._flying, pairwise(ends), strict=True)]
        found = [goal for goal in goals if goal is not None]
        if len(found) < len(goals):
            return None
        return np.concatenate([goal[0] for goal in found]), np.concatenate([goal[1] for goal in found])

    def _hand_down(self, command: Command) -> Command:
        margin = np.full(self._rows, MOVER_MARGIN)
        is_dodging = np.zeros(self._rows, bool)
        yaw_rates = []
        for copy, rows in zip(self._flying, self._shares, strict=True):
            share = copy._hand_down(Command(command.velocity[rows]))
            yaw_rates.append(share.yaw_rate)
            if share.mover_margin is not None:
                margin[rows] = share.mover_margin
            if share.is_dodging is not None:
                is_dodging[rows] = share.is_dodging
        return command._replace(yaw_rate=_joined(yaw_rates), mover_margin=margin, is_dodging=is_dodging)

    def last_goal(self) -> Array | None:
        return _joined([copy.last_goal() for copy in self._flying])

    def target_estimates(self) -> Array | None:
        return _joined([copy.target_estimates() for copy in self._flying])

    @property
    def infeasible_count(self) -> int:  # type: ignore[override]
        return sum(copy.infeasible_count for copy in self._flying)

    def _gathered(self, name: str) -> Array | None:
        return _joined([getattr(copy, name) for copy in self._flying])

    def _sent(self) -> tuple[Any, Any]:
        return self._by_row(lambda copy: copy._sent()[0]), self._by_row(lambda copy: copy._sent()[1])

    def _aired(self) -> Any:
        return self._by_row(lambda copy: copy._aired())

    def _by_row(self, count: Callable[[Controller], Any]) -> Any:
        if not self._flying[0]._rows:
            return 0
        return np.concatenate([np.broadcast_to(count(copy), copy._rows) for copy in self._flying])


def _joined(shares: list[Any]) -> Array | None:
    return None if shares[0] is None else np.concatenate(shares)


def _part(obs: Observation, rows: slice) -> Observation:
    return obs.part(rows) if isinstance(obs, Rows) else {key: array[rows] for key, array in obs.items()}
