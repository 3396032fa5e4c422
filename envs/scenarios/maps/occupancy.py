"""ROS occupancy maps: a YAML file that names an image."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.document import Entry, finite
from flockopt.envs.scenarios.maps.instance import Instance, of_cells
from flockopt.envs.scenarios.schema import MAX_OBSTACLES

_UNKNOWN = 205  # the grey in which ROS saves unexplored cells
_LEAST_AREA = 0.25  # m^2; a smaller free patch is a speck of the scan
_LEAST_KEPT = 0.5  # of the free area, when pixels are joined unasked


def read_occupancy(path: Path, text: str, cell: float | None, region: Array | None) -> Instance:
    """Whatever is not known to be free is blocked, and the room is cropped to the free cells within `region`.

    `cell` joins pixels into larger cells. Without it, they are joined only if the boxes would be too many.
    """
    document = Entry.parse(path, text)
    resolution = document.need("resolution").number(positive=True)
    origin = _origin(document.need("origin"))
    free, suspicion = _free_pixels(document)
    free = free[::-1].T
    if region is not None:
        first, last = ((region - origin) / resolution).round().clip(0, free.shape).astype(int)
        if (first >= last).any():
            return of_cells(~free, resolution, tuple(origin))  # whose extent the refusal gives
        free = free[first[0] : last[0], first[1] : last[1]]
        origin += resolution * first
    pixels = max(round(cell / resolution), 1) if cell else 1
    if cell and not math.isclose(pixels * resolution, cell, rel_tol=1e-3):
        warnings.warn(f"a cell is a whole number of pixels, so it is {pixels * resolution:g} m wide", stacklevel=2)
    if (instance := _of_pixels(free, resolution, origin, pixels)) is None:
        raise document.need("image").error(
            f"has no free cell of {pixels * resolution:g} m; check negate and free_thresh"
        )
    if not cell and instance.merged_boxes() is None:
        instance = _coarser(path, free, resolution, origin, _free_area(instance)) or instance
    instance.suspicion = suspicion
    return instance


def _origin(entry: Entry) -> Array:
    """x and y. Some tools write a yaw of NaN."""
    if len(parts := entry.items()) != 3:
        raise entry.error("must be a list of 3 numbers: [x, y, yaw]")
    if finite(yaw := parts[2].text()) != 0:
        warnings.warn(
            f"{entry.source}: the origin's yaw of {yaw[:30]} is ignored, since boxes cannot turn", stacklevel=3
        )
    return np.array([parts[0].number(), parts[1].number()])


def _of_pixels(free: Array, resolution: float, origin: Array, pixels: int) -> Instance | None:
    """The grid whose cells are so many pixels wide, without specks. None if no cell is free."""
    side = pixels * resolution
    cells = _coarsen(free, pixels)
    if not cells.any():
        return None
    labels = ndimage.label(cells)[0]
    areas = np.bincount(labels.ravel()) * side**2
    areas[0] = 0.0
    cells &= (areas >= min(_LEAST_AREA, areas.max()))[labels]
    x, y = (np.flatnonzero(cells.any(axis=axis)) for axis in (1, 0))
    return of_cells(~cells[x[0] : x[-1] + 1, y[0] : y[-1] + 1], side, tuple(origin + side * np.array([x[0], y[0]])))


def _free_area(grid: Instance) -> float:
    return float(np.ptp(grid.room[:, :2], axis=0).prod() * (1 - np.mean(np.asarray(grid.blocked))))


def _coarser(path: Path, free: Array, resolution: float, origin: Array, area: float) -> Instance | None:
    """The finest grid that needs few enough boxes, unless it would lose much of the free `area`."""
    for pixels in itertools.count(2):
        grid = _of_pixels(free, resolution, origin, pixels)
        if grid is None or _free_area(grid) < _LEAST_KEPT * area:
            break
        if grid.merged_boxes() is not None:
            joined = f"pixels were joined into cells of {pixels * resolution:g} m"
            warnings.warn(f"{path}: {joined}, to stay within {MAX_OBSTACLES:,} boxes", stacklevel=3)
            return grid
    return None


def _coarsen(free: Array, pixels: int) -> Array:
    """A cell is free if all its pixels are."""
    columns, rows = (size // pixels for size in free.shape)
    blocks = free[: columns * pixels, : rows * pixels].reshape(columns, pixels, rows, pixels)
    return np.asarray(blocks.all(axis=(1, 3)))


def _free_pixels(document: Entry) -> tuple[Array, str]:
    """Which are free, and what to suspect should they turn out too few."""
    grey, opaque = _read_image(document.need("image"))
    threshold = document.need("free_thresh")
    if not 0 <= threshold.number() <= 1:
        raise threshold.error("must lie between 0 and 1")
    if (occupied := document.get("occupied_thresh")) and not threshold.number() <= occupied.number() <= 1:
        raise occupied.error("must lie between free_thresh and 1")
    mode = _choice(document, "mode", ("trinary", "scale", "raw"))
    negate = _choice(document, "negate", ("0", "1", "false", "true")) in ("1", "true")
    if mode == "raw":
        return opaque & (grey / 100 < threshold.number()), ""
    occupancy = grey / 255 if negate else 1 - grey / 255
    free = opaque & (occupancy < threshold.number())
    if mode == "trinary" and (free & (grey == _UNKNOWN)).any():
        warnings.warn(
            f"{threshold.source}: free_thresh would count the unexplored grey ({_UNKNOWN}) as free; it stays blocked",
            stacklevel=2,
        )
        free &= grey != _UNKNOWN
    if np.count_nonzero(1 - occupancy < threshold.number()) <= np.count_nonzero(free):
        return free, ""
    shade = "dark" if negate else "light"
    return (
        free,
        f"with negate: {int(negate)}, only {shade} pixels are free; if that is wrong, set `negate: {int(not negate)}`",
    )


def _choice(document: Entry, key: str, valid: tuple[str, ...]) -> str:
    if (entry := document.get(key)) and entry.text().lower() not in valid:
        raise entry.error(f"must be one of {', '.join(valid)}, not {entry.text()[:30]!r}")
    return entry.text().lower() if entry else valid[0]


def _read_image(entry: Entry) -> tuple[Array, Array]:
    """Each pixel's grey from 0 to 255, and whether it is opaque."""
    name = entry.text().replace("\\", "/")
    file = entry.path.parent / name
    beside = entry.path.parent / Path(name).name
    try:
        if not file.is_file() and beside.is_file():  # ROS saves the absolute path on the robot
            warnings.warn(f"{entry.source}: {name} does not exist, so {beside} is read", stacklevel=2)
            file = beside
        if not file.is_file():
            raise OSError("there is no such file")
        with Image.open(file, formats=("PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF")) as image:
            if image.mode.startswith("I"):  # 16 bits
                return np.asarray(image, np.float32) / 257, np.ones(image.size[::-1], bool)
            colors = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise entry.error(f"names {file}, which cannot be read as an image: {error}") from None
    return colors[..., :3].mean(axis=2, dtype=np.float32), colors[..., 3] == 255
