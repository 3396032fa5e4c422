"""`flockopt replay`"""

from typing import Annotated

import typer

from flockopt.scripts.commands import common, pictures


def replay(
    file: common.RolloutFile,
    gui: Annotated[bool, typer.Option("--gui", help="The default when no file is to be written.")] = False,
    video: pictures.Video = None,
    plot: common.Plot = None,
    html: pictures.Html = None,
    size: pictures.Size = None,
    layers: pictures.Layers = None,
    speed: Annotated[float, typer.Option(help="Of the GUI, against real time.")] = 1.0,
) -> None:
    """Show a saved rollout in the GUI, or as a video, a plot or a web page."""
    from flockopt.bench import Rollout
    from flockopt.bench.flights.video import play

    rollout = Rollout.load(file)
    gui = gui or not (plot or video or html)
    asked = pictures.Pictures.checked(plot=plot, video=video, html=html, size=size, layers=layers, gui=gui)
    asked.save(rollout)
    if asked.files:
        common.err.print(f"Wrote {', '.join(map(str, asked.files))}")
    if gui:
        play(rollout, speed, asked.size, asked.layers)
