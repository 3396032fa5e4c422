"""Showing a rollout again: as a video, or in the GUI.

Internal: `scripts` may use the names in `__all__`.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import Rollout
from flockopt.errors import InputError, missing_extra, unknown
from flockopt.files import atomic, check_writable
from flockopt.team import CONTROL_RATE

__all__ = ["check_video_path", "play"]


_FORMATS = {".gif": (12, 200), ".mp4": (24, 1440)}  # frames a second, and the most frames


def check_video_path(path: str | Path) -> Path:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"cannot write {path}: {unknown('video type', suffix, _FORMATS)}")
    if suffix == ".mp4" and not all(map(importlib.util.find_spec, ("imageio", "imageio_ffmpeg"))):
        raise missing_extra("an .mp4 video (unlike a .gif)", "video")
    return check_writable(path)


def save_video(rollout: Rollout, path: str | Path, progress: Callable[[float], None] = lambda share: None) -> None:
    """Write a GIF or MP4 file. A flight too long for 200 (GIF) or 1,440 (MP4) frames is sped up to fit."""
    path = check_video_path(path)
    rate, most = _FORMATS[path.suffix.lower()]
    frames = _frames(rollout, max(CONTROL_RATE // rate, math.ceil(len(rollout) / most)), progress)
    with atomic(path) as scratch:
        if path.suffix.lower() == ".gif":
            from PIL import Image

            first, *others = (Image.fromarray(frame).quantize(96, Image.Quantize.FASTOCTREE) for frame in frames)
            first.save(scratch, save_all=True, append_images=others, duration=round(1000 / rate), loop=0)
        else:
            import imageio.v2 as imageio

            with imageio.get_writer(scratch, fps=rate) as writer:
                for frame in frames:
                    writer.append_data(frame)  # type: ignore[attr-defined]


def _frames(rollout: Rollout, stride: int, progress: Callable[[float], None]) -> Iterator[Array]:
    from flockopt.envs.rendering.viewer import Viewer

    with closing(Viewer(gui=False)) as viewer:
        for step in sorted({*range(0, len(rollout), stride), len(rollout) - 1}):
            frame = viewer.show(rollout.scenario, rollout.state(step))
            assert frame is not None
            yield frame
            progress((step + 1) / len(rollout))


def play(rollout: Rollout, speed: float = 1.0) -> None:
    """Show the rollout in the GUI, until it ends or the window is closed."""
    from flockopt.envs.rendering.viewer import Viewer, WindowClosedError

    if not 0 < speed < math.inf:
        raise InputError(f"the speed must be positive, not {speed}")
    with closing(Viewer(gui=True)) as viewer:
        try:
            for step in range(0, len(rollout), math.ceil(speed)):
                viewer.show(rollout.scenario, rollout.state(step), speed)
        except WindowClosedError:
            return
