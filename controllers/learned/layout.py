"""What the numbers of a compact observation are. docs/training.md describes each.

Stored policies depend on this layout, so changing it needs a new policy format.

Internal: `bench` may use the names in `__all__`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

from flockopt.controllers.learned.deep_set import View
from flockopt.errors import InputError, PairingError
from flockopt.observation import map_keys
from flockopt.team import Team

__all__ = ["ACTION_REPEAT", "HAZARDS", "INBOX_HEADER", "SHARED_TARGETS", "RowLayout"]

ACTION_REPEAT = 6
HAZARDS = 4
HAZARD_SIZE = 10  # two vectors and four numbers
INBOX_SLOTS = 4
INBOX_HEADER = 7  # before each message: two vectors and a number
CANDIDATES = 3  # of the targets that belong to nobody
SHARED_TARGETS = ("watch", "assignment")
_CLUES = 5  # more numbers for each, where a policy picks among them
_LISTS = ("hazards", "inbox")
_REACH = 1.0  # m
_LEFT_OUT = {*map_keys(1), "link_loss"}  # keys of built-in sensors whose sizes change with the scenario


@dataclass(frozen=True)
class RowLayout:
    """A row is `vectors`, then `numbers`, then the values of `keys`, the nearest hazards and the inbox."""

    problem: str | None
    period: float
    """Seconds from one decision to the next."""
    speed: float
    """Of an action of length 1, in m/s."""
    planar: bool
    """Whether all the teams that it was made for hold their heights."""
    links: bool
    """Whether the graph neighbours' beacons are read."""
    world_axes: bool
    """Whether vectors and actions keep the world's axes. Otherwise x points where the drone is bound."""
    reach: float
    """The gap, in metres, at which a hazard fades out."""
    keys: tuple[tuple[str, tuple[int, ...]], ...]
    """The keys that the task and the sensors add, with their shapes."""
    relays: bool = False
    """Whether the drones pass on each other's positions, and order the targets by those."""
    message: int = 0
    """How many numbers an action sends to the graph neighbours."""
    place: float = 0.0
    """If the action names a place: how many metres away that is, along an axis, at 1. Zero if it is a velocity."""
    predicts: bool = False
    """Whether a neighbour's position is moved on by the mean age of a beacon."""
    camera: bool = False
    """Whether the policy chooses where a camera looks."""
    picks: bool = False
    """Whether the action scores the candidates, and the drone flies to the one that scores highest."""

    @classmethod
    def of(cls, teams: Sequence[Team], action_repeat: int = ACTION_REPEAT, relays: bool = False) -> Self:
        """One layout for teams that fly the same task."""
        first = teams[0]
        keys = _own_keys(first)
        if any(_own_keys(team) != keys for team in teams):
            raise InputError("one policy reads one set of keys: give scenarios with the same sensors")
        own_task = first.objective is not None
        agrees = first.problem in ("consensus", "allocation")
        return cls(
            problem=first.problem,
            period=action_repeat * first.dt,
            speed=min(team.max_speed for team in teams),
            planar=all(team.planar for team in teams),
            links=own_task or agrees or any(team.cohesion for team in teams),
            world_axes=own_task or bool(keys),  # nothing says how a user's keys and rewards turn with the frame
            reach=max(first.sensing_range, _REACH) if first.problem is None else _REACH,
            keys=keys,
            relays=relays,
            predicts=True,
        )

    def to_dict(self) -> dict[str, Any]:
        """Without the fields that have their defaults, which earlier formats lack."""
        return {each.name: value for each in fields(self) if (value := getattr(self, each.name)) != each.default}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), keys=tuple((name, tuple(shape)) for name, shape in stored["keys"]))

    @property
    def has_candidates(self) -> bool:
        return self.problem in SHARED_TARGETS

    @property
    def actions(self) -> int:
        """How many numbers an action has."""
        return 3 + self.message

    @property
    def vectors(self) -> tuple[str, ...]:
        names = ["way", "near_way", "velocity", "drift"]
        if self.links:
            names += ["links_way", "links_velocity", "links_drift", "bend", "disagreement", "integral"]
        if self.has_candidates:
            names += [f"way_{k}" for k in range(1, CANDIDATES)]
        if self.problem == "watch" or self.world_axes:
            names.append("position")
        return tuple(names)

    @property
    def numbers(self) -> int:
        return (2 + _CLUES * self.picks) * CANDIDATES if self.has_candidates else 1

    @property
    def own_size(self) -> int:
        """How many entries come before the hazards."""
        return 3 * len(self.vectors) + self.numbers + sum(math.prod(shape) for _, shape in self.keys)

    @cached_property
    def indices(self) -> dict[str, slice]:
        """Where each part lies in a row: the vectors and keys by their names, `numbers`, `hazards` and `inbox`."""
        sizes = dict.fromkeys(self.vectors, 3) | {"numbers": self.numbers}
        sizes |= {f"key_{name}" if name in (*sizes, *_LISTS) else name: math.prod(shape) for name, shape in self.keys}
        inbox = INBOX_SLOTS * (INBOX_HEADER + self.message) if self.message else 0
        sizes |= zip(_LISTS, (HAZARDS * HAZARD_SIZE, inbox), strict=True)
        return {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), accumulate(sizes.values()), strict=True)
        }

    @property
    def size(self) -> int:
        return self.indices["inbox"].stop

    def view(self, xp: Any, rows: Any) -> View:
        """Rows taken apart for the deep set. `xp` is numpy or torch.

        The network weighs vectors, so it also gets those that it needs to steer any way: the world's axes where
        they mean something, and otherwise the one to the left of its way.
        """
        lead = rows.shape[:-1]
        vectors = rows[..., : 3 * len(self.vectors)].reshape(*lead, -1, 3)
        extra = left_of(xp, vectors[..., 1:2, :])
        if "position" in self.vectors:
            extra = xp.zeros_like(vectors[..., :3, :]) + xp.eye(3, dtype=rows.dtype)
        hazards = rows[..., self.indices["hazards"]].reshape(*lead, HAZARDS, HAZARD_SIZE)
        toward = hazards[..., :3]
        closing = hazards[..., 3:6]
        left = left_of(xp, toward)
        along = xp.stack([(closing * toward).sum(axis=-1), (closing * left).sum(axis=-1)], axis=-1)
        own, things = xp.concatenate([vectors, extra], axis=-2), xp.stack([toward, left, closing], axis=-2)
        if self.picks:  # the gains are the scores
            own, things = (xp.zeros_like(each[..., :3, :]) + xp.eye(3, dtype=rows.dtype) for each in (own, things))
        return View(
            own_vectors=own,
            own_numbers=rows[..., : self.own_size],
            presence=hazards[..., 6:7],
            thing_vectors=things,
            thing_numbers=xp.concatenate([hazards, along], axis=-1),
        )

    def require_fit(self, team: Team) -> None:
        """Refuse a team whose observation cannot fill this layout."""
        if team.problem != self.problem:
            raise PairingError(f"it was trained for the problem {self.problem}, and {team.task} poses {team.problem}")
        present = dict(_own_keys(team))
        for name, shape in self.keys:
            if present.get(name) != shape:
                raise PairingError(f"it was trained on the key {name!r} of shape {shape}, which these drones lack")


Layout = RowLayout  # the name in the Stable-Baselines3 models that users have saved


def left_of(xp: Any, vectors: Any) -> Any:
    """Level vectors, a quarter turn to the left of these."""
    return xp.stack([-vectors[..., 1], vectors[..., 0], xp.zeros_like(vectors[..., 0])], axis=-1)


def _own_keys(team: Team) -> tuple[tuple[str, tuple[int, ...]], ...]:
    keys = dict(team.keys)
    if team.range_sensor and not team.told:
        keys |= {name: team.range_sensor.keys()[name] for name in ("scan", "scan_orientation")}
    return tuple(sorted((name, tuple(key.shape)) for name, key in keys.items() if name not in _LEFT_OUT))
