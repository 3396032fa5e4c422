"""Showing a rollout again: as a video, or in the GUI.

Internal: `scripts` may use the names in `__all__`.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import Rollout
from flockopt.errors import InputError, missing_extra, unknown
from flockopt.files import atomic, check_writable
from flockopt.team import CONTROL_RATE

__all__ = ["check_video_path", "play"]


_FORMATS = {".gif": (12, 200), ".mp4": (24, 1440)}  # frames a second, and the most frames
_AT_REST = 0.01  # m
_LAST_FRAME_MS = 1200  # a looping GIF rests on how the flight ended


def check_video_path(path: str | Path) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"cannot write {path}: {unknown('video type', suffix, _FORMATS)}")
    if suffix == ".mp4" and not all(map(importlib.util.find_spec, ("imageio", "imageio_ffmpeg"))):
        raise missing_extra("an .mp4 video (unlike a .gif)", "video")
    return check_writable(path)


def save_video(rollout: Rollout, path: str | Path, progress: Callable[[float], None] = lambda share: None) -> None:
    """Write `rollout` to `path` as a GIF or MP4 file, and tell `progress` the share that is done.

    Once everything has come to rest, the video skips to the end.
    A flight too long for 200 (GIF) or 1,440 (MP4) frames is sped up to fit.
    """
    path = check_video_path(path)
    rate, most = _FORMATS[path.suffix.lower()]
    busy = _steps_until_rest(rollout)
    frames = _frames(rollout, _steps(rollout, busy, max(CONTROL_RATE // rate, math.ceil(busy / most))), progress)
    with atomic(path) as scratch:
        if path.suffix.lower() == ".gif":
            from PIL import Image

            first, *others = (Image.fromarray(frame).quantize(96, Image.Quantize.FASTOCTREE) for frame in frames)
            durations = [round(1000 / rate)] * len(others) + [_LAST_FRAME_MS]
            first.save(scratch, save_all=True, append_images=others, duration=durations, loop=0)
        else:
            import imageio.v2 as imageio

            with imageio.get_writer(scratch, fps=rate) as writer:
                for frame in frames:
                    writer.append_data(frame)  # type: ignore[attr-defined]


def _steps_until_rest(rollout: Rollout) -> int:
    """How many steps it takes until nothing moves any more, and a second on top."""
    places = (rollout[key] for key in ("position", "target_position", "obstacle_position"))
    moving = np.any([(np.abs(place - place[-1]) > _AT_REST).any(axis=(1, 2)) for place in places], axis=0)
    return min(int(np.flatnonzero(moving).max(initial=0)) + CONTROL_RATE, len(rollout))


def _steps(rollout: Rollout, stop: int, stride: int) -> list[int]:
    return sorted({*range(0, stop, stride), len(rollout) - 1})


def _frames(rollout: Rollout, steps: list[int], progress: Callable[[float], None]) -> Iterator[Array]:
    from flockopt.envs.rendering.viewer import Viewer

    with closing(Viewer(gui=False)) as viewer:
        for done, step in enumerate(steps, 1):
            frame = viewer.show(rollout.scenario, rollout.state(step), contacts=rollout.contacts)
            assert frame is not None
            yield frame
            progress(done / len(steps))


def play(rollout: Rollout, speed: float = 1.0) -> None:
    """Show the rollout in the GUI, until it ends or the window is closed."""
    from flockopt.envs.rendering.viewer import Viewer, WindowClosedError

    if not 0 < speed < math.inf:
        raise InputError(f"the speed must be positive, not {speed}")
    with closing(Viewer(gui=True)) as viewer:
        try:
            for step in _steps(rollout, len(rollout), math.ceil(speed)):
                viewer.show(rollout.scenario, rollout.state(step), speed, rollout.contacts)
        except WindowClosedError:
            return
