"""Where a drone with a forward camera should be and look, given what the others see."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked, is_free
from flockopt.kernel import kernel, load
from flockopt.team import Team

_BEARINGS = 12  # of the places round a target
_TARGETS = 6  # the nearest, round which places are tried
_HEADINGS = np.array([0.0, -0.3, 0.3, -0.6, 0.6])  # off a target, in shares of half the field of view
_FAR = 0.5  # what a view loses over the whole range, since an unmapped wall may come between
_GOOD = 0.5  # a view that needs no second
_LOST = 0.7  # what a target that nobody sees is worth, since it may not be there
_CLAIM = 0.7  # how far a drone's choice counts as a view
_TRAVEL = 0.08  # the cost of a metre, in targets
_DETOUR = 1.5  # m; added for a place behind a wall
_TURN = 0.02  # the cost of a radian
_APART = 0.5  # m; between two drones' places
_LOYALTY = 0.02  # what staying with the last choice is worth
_AVOIDED = 3  # the nearest targets, whose standoff a command respects
_SLACK = 0.2  # m; beyond the standoff
_APPROACH = 2.0  # 1/s; the fastest approach to it, for each metre that is left
_YAW_GAIN = 4.0  # 1/s
_SWEEP = 0.6  # of the top yaw rate, in a search


class Optics(NamedTuple):
    half_fov: float  # rad
    range: float
    keep: float  # m; the least distance from a target
    occluded: bool


def wrapped(angle: Array) -> Array:
    return (angle + math.pi) % math.tau - math.pi


def yaw_rate(team: Team, obs: Observation, focus: Array) -> Array:
    """Turns each row towards its point of `focus`, or round and round where that is NaN."""
    x, y = (focus[:, :2] - obs["position"][:, :2]).T
    turn = np.clip(_YAW_GAIN * wrapped(np.arctan2(y, x) - obs["yaw"]), -team.max_yaw_rate, team.max_yaw_rate)
    return np.where(np.isnan(turn), _SWEEP * team.max_yaw_rate, turn)


def kept_off(team: Team, obs: Observation, command: Array, targets: Array, velocities: Array, held: Array) -> Array:
    """`command` within the top speed, less what would take a row inside the standoff of the targets that it `held`."""
    command = command * team.max_speed / np.maximum(np.linalg.norm(command, axis=1, keepdims=True), team.max_speed)
    away = (obs["position"][:, None] - targets) * [1, 1, 0]
    distance = np.maximum(np.linalg.norm(away, axis=2), 1e-6)
    rows = np.arange(len(command))
    for k in np.argsort(np.where(held, distance, np.inf), axis=1, kind="stable")[:, _AVOIDED - 1 :: -1].T:
        outward = away[rows, k] / distance[rows, k, None]
        receding = (outward * (obs["velocity"] - velocities[rows, k])).sum(axis=1)
        room = distance[rows, k] + (team.lag + team.latency) * receding - team.standoff - _SLACK
        least = (outward * velocities[rows, k]).sum(axis=1) - _APPROACH * room
        command = (
            command + (held[rows, k] * np.maximum(least - (outward * command).sum(axis=1), 0.0))[:, None] * outward
        )
    return command


@kernel
def _mark_clear(known: KnownMap, row: int, eyes: Array, points: Array, clear: Array, free: Array) -> None:
    for e in range(len(eyes)):
        free[e] = is_free(known, row, load(eyes[e]))
        for p in range(len(points)):
            clear[e, p] = clear[e, p] and not is_blocked(known, row, load(eyes[e]), load(points[p]))


def sight_lines(known: KnownMap, row: int, eyes: Array, points: Array, wanted: Array) -> tuple[Array, Array]:
    """Which of the `wanted` lines, (E, P), no known obstacle crosses; and at which `eyes` a drone can hover."""
    clear, free = wanted.copy(), np.empty(len(eyes), bool)
    _mark_clear(known, row, np.ascontiguousarray(eyes, float), np.ascontiguousarray(points, float), clear, free)
    return clear, free


def views(optics: Optics, known: KnownMap, row: int, places: Array, headings: Array, points: Array) -> Array:
    """How well each of (E,) places with each of its headings, (E, H), sees each point: (E, H, P), from 0 to 1.

    A view fades towards the edges of the cone, which a target may soon cross.
    """
    apart = points - places[:, None]
    margin = np.clip((1 - np.linalg.norm(apart, axis=2) / optics.range) / 0.3, 0.0, 1.0)
    margin *= 1 - _FAR * np.linalg.norm(apart, axis=2) / optics.range
    if optics.occluded:
        margin *= sight_lines(known, row, places, points, margin > 0)[0]
    off = np.abs(wrapped(np.arctan2(apart[..., 1], apart[..., 0])[:, None] - headings[..., None])) / optics.half_fov
    return margin[:, None] * np.clip((1 - off) / 0.35, 0.0, 1.0) * (1 - 0.1 * off)


def best_pose(
    optics: Optics, known: KnownMap, row: int, own: Array, last: Array, others: Array, targets: Array, fresh: Array
) -> tuple[Array, float, Array]:
    """The pose that adds most to the others' views, less the way there; what it adds; and its share for each target.

    A pose is a place and a heading. `own` is the drone's, and `last` its last choice. `others`, (n, 8), holds each
    other drone's pose and then its choice. Whatever their poses, they do not see a target whose track is not `fresh`.
    Their choices count only for targets that this drone does not see, so that it leaves none before they arrive.
    """
    poses = np.vstack([own, others[:, :4], others[:, 4:]])
    seen = np.minimum(views(optics, known, row, poses[:, :3], poses[:, 3:], targets)[:, 0] / _GOOD, 1.0)
    mine, theirs, chosen = np.split(seen, [1, 1 + len(others)])
    unseen = np.where(fresh, np.prod(1 - theirs, axis=0), _LOST)
    unseen *= np.where(fresh & (mine[0] > 0), 1.0, np.prod(1 - _CLAIM * chosen, axis=0))
    nearest = np.argsort(np.linalg.norm(targets - own[:3], axis=1) / np.maximum(unseen, 0.2), kind="stable")[:_TARGETS]
    angles = math.tau * np.arange(_BEARINGS) / _BEARINGS
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(_BEARINGS)])
    radii = optics.keep + np.array([0.05, 0.4]) * max(optics.range - optics.keep, 0.0)
    around = (targets[nearest, None, None] + radii[:, None, None] * ring).reshape(len(nearest), -1, 3)
    places = np.concatenate([np.tile([last[:3], own[:3]], (len(nearest), 1, 1)), around], axis=1)
    towards = (targets[nearest, None] - places).reshape(-1, 3)
    is_last = np.arange(len(towards)) % places.shape[1] == 0
    places = places.reshape(-1, 3)
    places[:, 2] = own[2]
    headings = np.arctan2(towards[:, 1], towards[:, 0])[:, None] + optics.half_fov * _HEADINGS
    shares = views(optics, known, row, places, headings, targets) * unseen
    direct, free = sight_lines(known, row, places, own[None, :3], np.ones((len(places), 1), bool))
    way = np.linalg.norm(places - own[:3], axis=1) + _DETOUR * ~direct[:, 0]
    intrusion = np.maximum(optics.keep - np.linalg.norm((places[:, None] - targets)[..., :2], axis=2), 0.0).sum(axis=1)
    crowded = (np.linalg.norm(places[:, None] - others[:, 4:7], axis=2) < _APART).any(axis=1)
    cost = _TRAVEL * way + 4 * intrusion + 0.3 * crowded + 10.0 * ~free - _LOYALTY * is_last
    worth = shares.sum(axis=2) - cost[:, None] - _TURN * np.abs(wrapped(headings - own[3]))
    place, heading = np.unravel_index(worth.argmax(), worth.shape)
    share = shares[place, heading]
    return np.append(places[place], headings[place, heading]), float(share.sum()), share
