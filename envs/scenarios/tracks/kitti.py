"""KITTI's odometry poses: a row for each frame, with the twelve numbers of a 3 x 4 matrix."""

from pathlib import Path

import numpy as np

from flockopt.envs.scenarios.text import read_text
from flockopt.envs.scenarios.tracks.log import ROW, Column, Log
from flockopt.envs.scenarios.tracks.table import LogTable, Row, is_number

_WIDTH = 12
_X, _Y, _Z = 3, 7, 11  # the columns of the translation
_RATE = 10  # Hz


def read_kitti(file: Path, table: LogTable) -> Log | None:
    if table.header or len(table.names) != _WIDTH:
        return None
    try:
        poses = np.column_stack([table.numbers(k, "") for k in range(_WIDTH)]).reshape(-1, 3, 4)
    except ValueError:
        return None
    rotations = poses[..., :3]
    orthonormal = np.abs(rotations @ rotations.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2)) < 0.02
    if orthonormal.mean() <= 0.5:
        return None
    # KITTI's frame is a camera's. Other tools write the same format in a frame whose z points up.
    extent = np.ptp(poses[orthonormal, :, 3], axis=0)
    if extent[2] < max(extent[1], extent[0] / 10):
        frame = "z up"
        axes = {"x": [Column(_X, "m")], "y": [Column(_Y, "m")], "z": [Column(_Z, "m")]}
    else:
        frame = "z forward and y down"
        axes = {"x": [Column(_Z, "m")], "y": [Column(_X, "m", sign=-1)], "z": [Column(_Y, "m", sign=-1)]}
    time = Column(ROW, scale=1 / _RATE)
    timing = f"{_RATE} rows a second"
    for clock in (file.with_name("times.txt"), file.parent.parent / "sequences" / file.stem / "times.txt"):
        stamps = read_text(clock).split() if clock.is_file() else []
        if len(stamps) == len(table.rows) and all(map(is_number, stamps)):
            rows = [
                Row(line, [*cells[:_WIDTH], stamp]) for (line, cells), stamp in zip(table.rows, stamps, strict=True)
            ]
            table = LogTable(table.above, None, rows)
            time = Column(_WIDTH, "s")
            timing = f"the times in {clock}"
            break
    assumption = f"was read as KITTI poses, with {frame} and {timing}"
    return Log(table, {"": {"t": [time], **axes}}, assumption, floorless=True)
