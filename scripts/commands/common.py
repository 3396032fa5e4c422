"""What the subcommands share: options, progress bars and output."""

import json
import signal
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table

from flockopt.errors import InputError

INTERRUPTED = 130
out = Console(markup=False, highlight=False, emoji=False, file=sys.stdout, width=None if sys.stdout.isatty() else 200)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Physics = Annotated[str, typer.Option(metavar="NAME", help="pybullet, fast or gym-pybullet-drones.")]
Planner = Annotated[
    bool | None, typer.Option(help="Route round obstacles and settle right of way. Default: whenever the filter is on.")
]
Task = Annotated[
    str | None, typer.Option(metavar="NAME", help="A task's name, or file.py:Class. Default: the scenario's.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="A scenario setting (loss=0.3) or a gain (beta=20, safety.margin=0.05)."
    ),
]
Workers = Annotated[int | None, typer.Option(help="Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Fly on this Dask cluster.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Paths, errors and clearance: .png, .pdf or .svg.")]
RolloutFile = Annotated[Path, typer.Argument(metavar="FILE.npz", help="From `flockopt run --save`.")]


def print_warnings_plainly() -> None:
    """From now on a warning is one line on stderr, without the source line, and each text comes once."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            err.print(f"warning: {text}")

    warnings.showwarning = show


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text.lower() if text.lower() in ('true', 'false') else text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text.strip()


def split_pair(pair: str) -> tuple[str, str]:
    key, equals, value = pair.partition("=")
    if not (key.strip() and equals):
        raise InputError(f"expected KEY=VALUE, not {pair!r}")
    return key.strip(), value


def parse_settings(pairs: list[str] | None, task: str | None = None) -> dict[str, Any]:
    """The values of `--set`, and that of `--task` as one more."""
    settings = {key: parse_value(value) for key, value in map(split_pair, pairs or [])}
    if task is None:
        return settings
    if settings.get("task", task) != task:
        raise InputError(f"--task {task} and --set task={settings['task']} disagree; give one of them")
    return {"task": task} | settings


def parse_lists(pairs: list[str] | None) -> dict[str, list[Any]]:
    """The values of an option written KEY=A,B,..."""
    lists = {}
    for key, text in map(split_pair, pairs or []):
        values = parse_value(f"[{text}]")
        lists[key] = values if isinstance(values, list) else [parse_value(part) for part in names([text])]
    return lists


def names(values: Iterable[str]) -> list[str]:
    """Names given one by one or joined by commas."""
    return list(dict.fromkeys(name.strip() for value in values for name in value.split(",") if name.strip()))


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on stderr. Yields the function that sets how much is done."""
    from numba.core import event

    from flockopt.kernel import COMPILER

    class Compiling(event.Listener):
        """Names each kernel as it is compiled: in the bar, or in a line of its own where no bar is drawn."""

        depth = count = 0

        def on_start(self, started: Any) -> None:
            self.depth += 1
            if self.depth > 1:  # a helper of the kernel
                return
            if not self.count:
                wait = "a few minutes" if COMPILER == "stock" else "up to a minute"
                err.print(f"Compiling kernels. This takes {wait}, and only happens once.")
            self.count += 1
            text = f"compiling kernel {self.count}: {started.data['dispatcher'].py_func.__module__}"
            if err.is_terminal:
                bar.update(task, description=text, refresh=True)
            else:
                err.print(text)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            if not self.depth:
                bar.update(task, description=description)

    description = label.replace("[", "\\[")
    with Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=err, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        with redirect_stdout(sys.stderr), event.install_listener("numba:compile", Compiling()):
            yield lambda done: bar.update(task, completed=done)


@contextmanager
def resumable(label: str, kept: str) -> Iterator[Callable[[float], None]]:
    """As `progress`, for a share of one. After Ctrl-C it says what is `kept`."""
    try:
        with progress(label, 1.0) as advance:
            yield advance
    except KeyboardInterrupt:
        err.print(f"Interrupted. Finished {kept}; the same command resumes.")
        raise typer.Exit(INTERRUPTED) from None


def refuse_options(context: typer.Context, parameters: Iterable[str], reason: str) -> None:
    """Raise if the command line gives one of these."""
    flags = {each.name: each.opts[0] for each in context.command.params}
    for name in parameters:
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            raise InputError(f"{flags[name]} cannot be given, since {reason}")


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Turn the first Ctrl-C into a flag, so that work stops between two steps. The second is as usual."""
    pressed = False

    def note(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, before)

    before = signal.signal(signal.SIGINT, note)
    try:
        yield lambda: pressed
    finally:
        signal.signal(signal.SIGINT, before)


def print_json(value: Any) -> None:
    out.file.write(json.dumps(value, indent=2, allow_nan=False) + "\n")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=title, box=box.SIMPLE_HEAD, title_justify="left")
    for heading in header:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*row)
    out.print(table)
