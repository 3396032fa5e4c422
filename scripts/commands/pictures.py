"""The options for pictures, which `run` and `replay` share."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import typer

from flockopt.errors import InputError
from flockopt.scripts.commands import common

if TYPE_CHECKING:
    from flockopt.bench import Rollout

Video = Annotated[Path | None, typer.Option(metavar="FILE", help="An animation: .gif, or .mp4 with the video extra.")]
Html = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An offline page with a 3-D view. Needs the html extra.")
]
Size = Annotated[str | None, typer.Option(metavar="WIDTHxHEIGHT", help="Of the video or the GUI, in pixels.")]
Layers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="A,B,...", help="Also draw slots, goals, routes, ranges, map, scans, links or all; no-trails drops one."
    ),
]


@dataclass(frozen=True)
class Pictures:
    plot: Path | None
    video: Path | None
    html: Path | None
    size: tuple[int, int] | None
    layers: list[str]

    @classmethod
    def checked(
        cls,
        *,
        plot: Path | None,
        video: Path | None,
        html: Path | None,
        size: str | None,
        layers: list[str] | None,
        gui: bool,
    ) -> Self:
        """Refuse now what would otherwise fail after the flight."""
        from flockopt.bench.flights.page import check_page_path
        from flockopt.bench.flights.plot import check_plot_path
        from flockopt.bench.flights.video import check_size, check_video_path
        from flockopt.envs.rendering.layers import check_layers

        pictures = cls(plot, video, html, _parse_size(size) if size else None, common.names(layers or []))
        check_layers(pictures.layers)
        if pictures.size:
            check_size(pictures.size)
        if plot:
            check_plot_path(plot)
        if video:
            check_video_path(video, pictures.size)
        if html:
            check_page_path(html)
        if size and not (video or gui):
            warnings.warn("--size is ignored without --video or --gui", stacklevel=1)
        if layers and not (pictures.files or gui):
            warnings.warn("--layers is ignored without --plot, --video, --html or --gui", stacklevel=1)
        return pictures

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.plot, self.video, self.html) if path]

    def save(self, rollout: "Rollout") -> None:
        from flockopt.bench import save_html, save_plot, save_video

        if self.plot:
            save_plot(rollout, self.plot, layers=self.layers)
        if self.video:
            with common.progress("rendering", 1.0) as advance:
                save_video(rollout, self.video, advance, size=self.size, layers=self.layers)
        if self.html:
            with common.progress("writing the page", 1.0) as advance:
                save_html(rollout, self.html, advance, layers=self.layers)


def _parse_size(text: str) -> tuple[int, int]:
    if not (sides := re.fullmatch(r"\s*(\d+)\s*[xX,]\s*(\d+)\s*", text)):
        raise InputError(f"--size takes a width and a height in pixels, such as 1280x720, not {text!r}")
    return int(sides[1]), int(sides[2])
