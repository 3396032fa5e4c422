"""The `flockopt` command."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

import flockopt
from flockopt.processes import collect_garbage_seldom
from flockopt.scripts.commands import (
    bench,
    common,
    convert,
    export,
    listing,
    live,
    replay,
    reproduce,
    run,
    speed,
    train,
    tune,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_COMMANDS: dict[str, Callable[..., None]] = {
    "run": run.run,
    "list": listing.list_all,
    "reproduce": reproduce.reproduce,
    "train": train.train,
    "bench": bench.bench,
    "tune": tune.tune,
    "speed": speed.speed,
    "replay": replay.replay,
    "export": export.export,
    "convert": convert.convert,
    "live": live.live,
    "stand-in": live.stand_in,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Fly distributed-optimization controllers on simulated quadrotor teams."""
    if version:
        common.out.print(flockopt.__version__)
        raise typer.Exit


def _one_value_each(arguments: list[str]) -> list[str]:
    """Rewrite `--set a b` as `--set a --set b`, for the options that take several values."""
    several = {
        "--set",
        "--sweep",
        "--range",
        "--scenarios",
        "--controllers",
        "--uris",
        "--addresses",
        "--fault",
        "--limit",
    }
    if arguments[:1] == ["train"]:
        several.add("--scenario")
    rewritten: list[str] = []
    option = None
    for argument in arguments:
        if argument.startswith("--"):
            option = argument.partition("=")[0]
        elif option in several and rewritten[-1] != option:
            rewritten.append(option)
        rewritten.append(argument)
    return rewritten


def main() -> None:
    collect_garbage_seldom()
    common.print_warnings_plainly()
    try:
        app(_one_value_each(sys.argv[1:]), prog_name="flockopt")
    except flockopt.FlockoptError as error:
        common.err.print(f"error: {error}")
        sys.exit(2)


if __name__ == "__main__":
    main()
