"""ROS occupancy maps: a YAML file that names an image."""

import math
import warnings
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from flockopt.arrays import Array
from flockopt.envs.scenarios.maps.document import Entry
from flockopt.envs.scenarios.maps.instance import Instance, of_cells
from flockopt.envs.scenarios.schema import MAX_OBSTACLES

_UNKNOWN = 205  # the grey in which ROS saves unexplored cells
_LEAST_AREA = 0.25  # m^2; a smaller free patch is a speck of the scan


def read_occupancy(path: Path, text: str, cell: float | None) -> Instance:
    """Whatever is not known to be free is blocked, and the room is cropped to the free cells.

    `cell` joins pixels into larger cells. Without it, they are joined only if the boxes would be too many.
    """
    document = Entry.parse(path, text)
    resolution = document.need("resolution").number(positive=True)
    x, y, yaw = document.need("origin").numbers("x", "y", "yaw")
    if yaw:
        warnings.warn(f"{path}: the origin's yaw of {yaw:g} rad is ignored, since boxes cannot turn", stacklevel=2)
    free = _free_pixels(document)[::-1].T
    pixels = max(round(cell / resolution), 1) if cell else 1
    if cell and not math.isclose(pixels * resolution, cell, rel_tol=1e-3):
        warnings.warn(f"a cell is a whole number of pixels, so it is {pixels * resolution:g} m wide", stacklevel=2)
    while True:
        side, cells = pixels * resolution, _coarsen(free, pixels)
        labels = ndimage.label(cells)[0]
        areas = np.bincount(labels.ravel(), cells.ravel(), 1) * side**2
        cells &= (areas >= min(_LEAST_AREA, areas.max()))[labels]
        if not cells.any():
            raise document.need("image").error(f"has no free cell of {side:g} m; check negate and free_thresh")
        columns, rows = ndimage.find_objects(cells.astype(np.int8))[0]
        instance = of_cells(~cells[columns, rows], side, (x + side * columns.start, y + side * rows.start))
        if cell or len(instance.boxes) <= MAX_OBSTACLES:
            break
        pixels += 1
    if not cell and pixels > 1:
        warnings.warn(
            f"{path}: pixels were joined into cells of {side:g} m, to stay within {MAX_OBSTACLES:,} boxes", stacklevel=2
        )
    return instance


def _coarsen(free: Array, pixels: int) -> Array:
    """A cell is free if all its pixels are."""
    columns, rows = (size // pixels for size in free.shape)
    blocks = free[: columns * pixels, : rows * pixels].reshape(columns, pixels, rows, pixels)
    return np.asarray(blocks.all(axis=(1, 3)))


def _free_pixels(document: Entry) -> Array:
    grey, opaque = _read_image(document.need("image"))
    threshold = document.need("free_thresh")
    if not 0 <= threshold.number() <= 1:
        raise threshold.error("must lie between 0 and 1")
    if (occupied := document.get("occupied_thresh")) and not threshold.number() <= occupied.number() <= 1:
        raise occupied.error("must lie between free_thresh and 1")
    mode = _choice(document, "mode", ("trinary", "scale", "raw"))
    negate = _choice(document, "negate", ("0", "1", "false", "true")) in ("1", "true")
    occupancy = grey / 100 if mode == "raw" else grey / 255 if negate else 1 - grey / 255
    free = opaque & (occupancy < threshold.number())
    if mode == "trinary" and (free & (grey == _UNKNOWN)).any():
        warnings.warn(
            f"{threshold.source}: free_thresh would count the unexplored grey ({_UNKNOWN}) as free; it stays blocked",
            stacklevel=2,
        )
        free &= grey != _UNKNOWN
    return free


def _choice(document: Entry, key: str, valid: tuple[str, ...]) -> str:
    if (entry := document.get(key)) and entry.text().lower() not in valid:
        raise entry.error(f"must be one of {', '.join(valid)}, not {entry.text()[:30]!r}")
    return entry.text().lower() if entry else valid[0]


def _read_image(entry: Entry) -> tuple[Array, Array]:
    """Each pixel's grey from 0 to 255, and whether it is opaque."""
    name = entry.text().replace("\\", "/")
    file, beside = entry.path.parent / name, entry.path.parent / Path(name).name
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
