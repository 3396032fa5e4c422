"""Scoring take-off and landing from the drones' reports, and finding every crash of a flight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs import Contact
from flockopt.envs.room import Room
from flockopt.team import LANDING_SPEED, Team

_OVERLAP = 0.002  # m; a hull that stands on a mesh's floor does not hit it
_TOUCHING = 0.02  # m over the resting height
_FALL = 0.1  # m; a drone that loses its motors higher up has crashed


class StepReports(NamedTuple):
    """One step's reports. `time` is the scenario's, and `heard` says which of them are fresh."""

    time: float
    position: Array
    velocity: Array
    heard: Array


class Score(NamedTuple):
    figures: dict[str, float | None]
    contacts: list[Contact]


def score(team: Team, room: Room, rest: Array, samples: Sequence[StepReports]) -> Score:
    """Of a take-off or a landing. `rest` is the height at which each drone stands, (N,)."""
    times, position, velocity, heard = map(np.array, zip(*samples, strict=True))
    radius = team.drones.radius
    hulls = np.concatenate([position[..., :2], np.maximum(position[..., 2], radius)[..., None]], axis=-1)
    contacts = []
    least = np.inf
    touchdown = None
    for drone in range(team.num_drones):
        distance, obstacle = room.nearest(hulls[:, drone], times)
        apart = np.linalg.norm(hulls[:, drone + 1 :] - hulls[:, drone, None], axis=2) - radius[drone + 1 :]
        gaps = np.column_stack([distance, np.where(heard[:, drone + 1 :], apart, np.inf)]) - radius[drone]
        gaps[~heard[:, drone]] = np.inf
        least = min(least, gaps.min())
        for column in np.flatnonzero((gaps < -_OVERLAP).any(axis=0)).tolist():
            step = (gaps[:, column] < -_OVERLAP).argmax()
            partner = ("drone", drone + column) if column else room.partners[obstacle[step]]
            contacts.append(Contact(float(times[step]), drone, *partner))
        low = position[:, drone, 2] < rest[drone] + _TOUCHING
        for step in np.flatnonzero(low[1:] & ~low[:-1] & heard[1:, drone]):
            speed = max(-velocity[step, drone, 2], np.hypot(*velocity[step, drone, :2]))
            touchdown = max(float(speed), touchdown or 0.0)
            if speed > LANDING_SPEED:
                contacts.append(Contact(float(times[step]), drone, "floor"))
    clearance = float(least) if np.isfinite(least) else None
    return Score(
        {"duration": len(samples) * team.dt, "min_clearance": clearance, "touchdown_speed": touchdown}, contacts
    )


def crashes(contacts: dict[str, Sequence[Contact]], status: Sequence[str], heights: Array) -> list[str]:
    """A sentence for each. `contacts` go by where they were found, and `heights` are the last over the floor."""
    found: dict[tuple[Any, ...], str] = {}
    for where, listed in contacts.items():
        for contact in listed:
            if contact.kind != "geofence":
                text = str(contact).partition(" at t = ")[0] + f" {where}" if where else str(contact)
                found.setdefault((contact.drone, contact.kind, contact.other), text)
    named = {key[0] for key in found} | {key[2] for key in found if key[1] == "drone"}
    fates = {
        "stopped": "drone {} fell from {:.2f} m when its motors were stopped",
        "lost": "drone {} may have fallen: it was last heard at a height of {:.2f} m",
        "crashed": "drone {} crashed, says its firmware",
    }
    texts = list(found.values())
    for drone, (state, height) in enumerate(zip(status, heights, strict=True)):
        if state in fates and drone not in named and (state != "stopped" or height > _FALL):
            texts.append(fates[state].format(drone, height))
    return texts
