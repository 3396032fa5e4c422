"""`flockopt replay`"""

from typing import Annotated

import typer

from flockopt.scripts.commands import common


def replay(
    file: common.RolloutFile,
    gui: Annotated[bool, typer.Option("--gui", help="The default when there is no --video or --plot.")] = False,
    video: common.Video = None,
    plot: common.Plot = None,
    speed: Annotated[float, typer.Option(help="Of the GUI, against real time.")] = 1.0,
) -> None:
    """Show a saved rollout in the GUI, or as a video or plot."""
    from flockopt.bench import Rollout
    from flockopt.bench.flights.video import play

    rollout = Rollout.load(file)
    common.check_pictures(plot, video)
    common.save_pictures(rollout, plot, video)
    if gui or not (plot or video):
        play(rollout, speed)
