"""Showing a rollout again: as a video, or in the GUI.

Internal: `scripts` may use the names in `__all__`.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from numbers import Integral
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import Rollout
from flockopt.envs.rendering.layers import Layers, check_layers
from flockopt.errors import InputError, missing_extra, unknown
from flockopt.files import atomic, check_writable
from flockopt.team import CONTROL_RATE

__all__ = ["check_size", "check_video_path", "play"]


Size = tuple[int, int]
_FORMATS = {".gif": (12, 200), ".mp4": (24, 1440)}  # frames a second, and the most frames
_SIDES = range(120, 4097)  # pixels
_AT_REST = 0.01  # m
_LAST_FRAME_MS = 1200  # a looping GIF rests on how the flight ended


def check_video_path(path: str | Path, size: Size | None = None) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"cannot write {path}: {unknown('video type', suffix, _FORMATS)}")
    if suffix == ".mp4" and not all(map(importlib.util.find_spec, ("imageio", "imageio_ffmpeg"))):
        raise missing_extra("an .mp4 video (unlike a .gif)", "video")
    if size is not None:
        check_size(size)
        if suffix == ".mp4" and (size[0] % 2 or size[1] % 2):
            raise InputError(f"cannot write {path}: the width and height of an .mp4 video must be even, not {size}")
    return check_writable(path)


def check_size(size: Size) -> None:
    if np.shape(size) != (2,) or not all(isinstance(side, Integral) and side in _SIDES for side in size):
        raise InputError(f"a size is a width and a height from {_SIDES[0]} to {_SIDES[-1]} pixels, not {size!r}")


def save_video(
    rollout: Rollout,
    path: str | Path,
    progress: Callable[[float], None] = lambda share: None,
    *,
    size: Size | None = None,
    layers: Layers = (),
) -> None:
    """Write `rollout` to `path` as a GIF or MP4 file, and tell `progress` the share that is done.

    `size` is in pixels, by default (640, 480). `layers` names what else to draw, such as `["slots", "routes"]`;
    docs/rollouts.md lists them. Once everything has come to rest, the video skips to the end.
    A flight too long for 200 (GIF) or 1,440 (MP4) frames is sped up to fit.
    """
    path = check_video_path(path, size)
    check_layers(layers, rollout.arrays)
    rate, most = _FORMATS[path.suffix.lower()]
    busy = _steps_until_rest(rollout)
    steps = _steps(rollout, busy, max(CONTROL_RATE // rate, math.ceil(busy / most)))
    frames = _frames(rollout, steps, size, layers, progress)
    with atomic(path) as scratch:
        if path.suffix.lower() == ".gif":
            _write_gif(scratch, frames, rate)
        else:
            _write_mp4(scratch, frames, rate)


def _write_gif(path: Path, frames: Iterator[Array], rate: int) -> None:
    from PIL import Image

    first, *others = (Image.fromarray(frame).quantize(96, Image.Quantize.FASTOCTREE) for frame in frames)
    durations = [round(1000 / rate)] * len(others) + [_LAST_FRAME_MS]
    first.save(path, save_all=True, append_images=others, duration=durations, loop=0)


def _write_mp4(path: Path, frames: Iterator[Array], rate: int) -> None:
    import imageio.v2 as imageio

    with imageio.get_writer(path, fps=rate, macro_block_size=2) as writer:
        for frame in frames:
            writer.append_data(frame)


def _steps_until_rest(rollout: Rollout) -> int:
    """How many steps it takes until nothing moves any more, and a second on top."""
    places = (rollout[key] for key in ("position", "target_position", "obstacle_position"))
    moving = np.any([(np.abs(place - place[-1]) > _AT_REST).any(axis=(1, 2)) for place in places], axis=0)
    return min(int(np.flatnonzero(moving).max(initial=0)) + CONTROL_RATE, len(rollout))


def _steps(rollout: Rollout, stop: int, stride: int) -> list[int]:
    return sorted({*range(0, stop, stride), len(rollout) - 1})


def _frames(
    rollout: Rollout, steps: list[int], size: Size | None, layers: Layers, progress: Callable[[float], None]
) -> Iterator[Array]:
    from flockopt.envs.rendering.viewer import Viewer

    with closing(Viewer(gui=False, size=size, layers=layers, flown=rollout["position"])) as viewer:
        for done, step in enumerate(steps, 1):
            frame = viewer.show(rollout.scenario, rollout.state(step), 1.0, rollout.contacts, rollout.insight(step))
            assert frame is not None
            yield frame
            progress(done / len(steps))


def play(rollout: Rollout, speed: float = 1.0, size: Size | None = None, layers: Layers = ()) -> None:
    """Show the rollout in the GUI, until it ends or the window is closed."""
    from flockopt.envs.rendering.viewer import Viewer, WindowClosedError

    if not 0 < speed < math.inf:
        raise InputError(f"the speed must be positive, not {speed}")
    check_layers(layers, rollout.arrays)
    with closing(Viewer(gui=True, size=size, layers=layers, flown=rollout["position"])) as viewer:
        try:
            for step in _steps(rollout, len(rollout), math.ceil(speed)):
                viewer.show(rollout.scenario, rollout.state(step), speed, rollout.contacts, rollout.insight(step))
        except WindowClosedError:
            return
