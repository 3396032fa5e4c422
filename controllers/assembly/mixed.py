"""A team whose drones fly different controllers.

Internal: `bench` and `live` may use the names in `__all__`.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.assembly.registry import ControllerLike, list_controllers
from flockopt.controllers.base.command import Command
from flockopt.controllers.contract import Controller, Seed, layers_of
from flockopt.errors import InputError, plain_name
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import ACTIONS

__all__ = ["Controllers", "members_of"]

Controllers = ControllerLike | Sequence[ControllerLike]
"""One controller, or a list that is repeated along the team. As text, a list is `"dmpc+orca"`."""


def members_of(given: Controllers) -> list[ControllerLike]:
    """The entries of a list, or the one controller."""
    if isinstance(given, str):
        file, _, attribute = given.rpartition(":")
        paths = [given] if "+" in attribute else [given, file]
        is_one = plain_name(given) in list_controllers() or any(map(os.path.exists, paths))
        return [given] if is_one else [part.strip() for part in given.split("+")]
    if not isinstance(given, Sequence):
        return [given]
    if not given or any(isinstance(entry, list | tuple) for entry in given):
        raise InputError(f"a list of controllers needs at least one, and holds no further lists, not {given!r}")
    return list(given)


class Mixed(Controller):
    """Drone i flies `members[choice[i]]`, each a whole controller with its planner and filter.

    A layer hears only the drones that run a layer of its kind, as an agent does. So the planners of all drones work
    together, and so do equal optimizers, while `dmpc` gets no plans from a drone that flies `orca`.

    A controller works on whole teams, so each member computes every row, and its own drones' rows are kept. The others
    stand in for the drones that share a layer with it, and are given those drones' real packets after each step.
    """

    action_kinds = tuple(ACTIONS)
    batched = takes_seed_lists = thread_safe = True

    def __init__(self, members: Sequence[Controller], choice: Array) -> None:
        super().__init__(members[0].team)
        self.members = tuple(members)
        self.gains = {name: value for member in members for name, value in member.gains.items()}
        self.distributed = all(member.distributed for member in members)  # type: ignore[misc]
        self._choice = choice
        self._row_choice = choice[:0]
        kinds: dict[str, list[tuple[int, Controller]]] = defaultdict(list)
        for k, member in enumerate(members):
            for layer in layers_of(member):
                kinds[f"{type(layer).__name__} {layer.gains.get('weights')}"].append((k, layer))
        for layers in kinds.values():
            for _, layer in layers:
                layer._layer_peers = np.isin(choice, [k for k, _ in layers])
        self._shared = [layers for layers in kinds.values() if len(layers) > 1]
        is_joint = self.team.problem not in ("coupled", None) or self.team.cohesion
        if is_joint and len({type([*layers_of(member)][-1]) for member in members}) > 1:
            warnings.warn(
                "different methods cannot read each other's messages, so each group of drones solves the task alone",
                stacklevel=3,
            )

    @property
    def parts(self) -> tuple[Controller, ...]:
        return self.members

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.infeasible_count = 0
        for member in self.members:
            member.reset(self._listed_seeds or self.seed)

    def start(self, obs: Observation, rows: Array | None) -> None:
        self._row_choice = np.resize(self._choice, len(obs["time"]))

    def command(self, obs: Observation) -> Array:
        commands = [member.velocity(obs) for member in self.members]
        for layers in self._shared:
            self._share_packets(layers)
        self.infeasible = self._gathered(lambda member: member.infeasible, False)
        self.infeasible_count += 0 if self.infeasible is None else int(np.count_nonzero(self.infeasible))
        return np.array(commands)[self._row_choice, np.arange(self._rows)]

    @property
    def unreachable(self) -> Array:
        return self._gathered(lambda member: member.unreachable, False) if self._rows else np.zeros(0, bool)

    def last_goal(self) -> Array | None:
        return self._gathered(lambda member: member.last_goal(), np.nan) if self._rows else None

    def target_estimates(self) -> Array | None:
        return self._gathered(lambda member: member.target_estimates(), np.nan) if self._rows else None

    def _hand_down(self, command: Command) -> Command:
        return command._replace(yaw_rate=self._gathered(lambda member: member._hand_down(command).yaw_rate, 0.0))

    def _sent(self) -> tuple[Any, Any]:
        if not self._rows:
            return 0, 0
        return self._gathered(lambda member: member._sent()[0], 0), self._gathered(lambda member: member._sent()[1], 0)

    def _aired(self) -> Any:
        return self._gathered(lambda member: member._aired(), 0) if self._rows else 0

    def _gathered(self, read: Callable[[Controller], Any], blank: Any) -> Any:
        """Each row's value from its own member, with `blank` where that has none. None if no member has any."""
        values = [read(member) for member in self.members]
        if all(value is None for value in values):
            return None
        *filled, _ = np.broadcast_arrays(
            *(np.transpose(blank if value is None else value) for value in values), self._row_choice
        )
        return np.array([each.T for each in filled])[self._row_choice, np.arange(self._rows)]

    def _share_packets(self, layers: list[tuple[int, Controller]]) -> None:
        """Put each drone's outgoing packets into the other members' copies of one layer."""
        channels: dict[tuple[str, tuple[int, ...]], list[tuple[int, PacketLinks]]] = defaultdict(list)
        for k, layer in layers:
            for name, links in (layer._own_radio.opened if layer._own_radio else {}).items():
                if isinstance(links, PacketLinks):
                    channels[name, links.outbox.shape].append((k, links))
        for copies in channels.values():
            for k, source in copies:
                rows = self._row_choice == k
                for _, links in copies:
                    links.outbox[rows] = source.outbox[rows]
                    links.out_length[rows] = source.out_length[rows]
