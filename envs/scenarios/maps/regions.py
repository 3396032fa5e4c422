"""Taking a part of a map, and proposing one where the whole is too much for a scenario."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.instance import Instance
from flockopt.envs.scenarios.schema import MAX_COORDINATE, MAX_OBSTACLES
from flockopt.errors import ScenarioError

_SHRINK = 0.7  # of a proposed region's side, from one try to the next


def parse_region(region: Any) -> Array:
    """The corners (2, 2) from four numbers, or from their text with commas."""
    try:
        corners = np.array(region.replace(",", " ").split() if isinstance(region, str) else region, float).reshape(2, 2)
    except (TypeError, ValueError):
        corners = np.full((2, 2), np.nan)
    if not (corners[0] < corners[1]).all():
        raise ScenarioError(f"region must be xmin,ymin,xmax,ymax in metres, each min below its max, not {region!r}")
    return corners


def spelled(corners: Array) -> str:
    return ",".join(f"{value:.10g}" for value in corners[:, :2].ravel())


def within(instance: Instance, region: Array, path: Path) -> Instance:
    if (part := instance.cropped(region)) is None:
        raise ScenarioError(
            f"{path}: the region {spelled(region)} misses the map, which spans {spelled(instance.room)}"
        )
    if instance.trips and not part.trips:
        warnings.warn("no listed agent both starts and ends in the region, so starts and goals are drawn", stacklevel=3)
    elif left_out := len(instance.trips) - len(part.trips):
        warnings.warn(f"left out {left_out} of {len(instance.trips)} agents, which leave the region", stacklevel=3)
    return part


def with_merged_boxes(instance: Instance, path: Path) -> Instance:
    """`instance` with the boxes that the scenario will hold. Refuses a map that is too intricate or too large."""
    boxes = instance.merged_boxes()
    if boxes is not None and np.abs(instance.room).max() <= MAX_COORDINATE:
        return replace(instance, boxes=boxes, blocked=None)
    if boxes is None:
        problem = f"is too intricate: even when merged, it needs more boxes than the limit of {MAX_OBSTACLES:,}"
    else:
        problem = f"reaches over {MAX_COORDINATE:g} m from the origin; check its scale"
    region = _region_that_fits(instance)
    advice = "" if region is None else f"; to convert a part of it, give `--region={spelled(region)}`"
    raise ScenarioError(f"{path}: {problem}{advice}")


def _region_that_fits(instance: Instance) -> Array | None:
    """A large one in whole metres, around the shortest trip or else the middle."""
    room = instance.room[:, :2].clip(-MAX_COORDINATE + 1, MAX_COORDINATE - 1)
    middle = room.mean(axis=0)
    if instance.trips:
        ends = np.array([(trip.start[:2], trip.goal[:2]) for trip in instance.trips])
        middle = ends[np.abs(ends[:, 1] - ends[:, 0]).max(axis=1).argmin()].mean(axis=0).clip(*room)
    reach = np.ptp(room, axis=0).max()
    while (reach := _SHRINK * reach) >= 1 and instance.room[1, 2] <= MAX_COORDINATE:
        region = np.array([middle - reach / 2, middle + reach / 2]).clip(*room).round() + 0.0
        if (part := instance.cropped(region)) and part.merged_boxes() is not None:
            return region
    return None
