"""Fly the benchmarks behind docs/results.md, and rewrite its tables, its charts and the README's headline.

`make results` runs this. It resumes from out/results: delete that folder after changing a controller.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import flockopt
from flockopt.bench import benchmark
from flockopt.bench.comparison import charts, tables
from flockopt.bench.comparison.statistics import Row
from flockopt.controllers.notes import controller_notes

DOCS = Path(__file__).parent
EVERYONE = flockopt.list_controllers()
FEW = ["barrier", "gradient-tracking", "admm", "consensus", "dmpc", "orca", "ppo"]
SEEDS = 10


def fly(name: str, scenarios: list[str], controllers: list[str], safety: bool = True, **options: Any) -> list[Row]:
    print(f"flying {name}", flush=True)
    options = {"seeds": SEEDS, "physics": "fast", "safety": [safety]} | options
    return benchmark(scenarios, controllers, DOCS.parent / "out/results" / name, **options).summary


def successes(entry: Row) -> str:
    contacts = f", {entry['collisions']} hit" if entry["collisions"] else ""
    return f"{round(entry['success_rate'] * entry['episodes'])}/{entry['episodes']}{contacts}"


def error(entry: Row) -> str:
    return f"{tables.number(entry['slot_error'], 1e3)} ({successes(entry)})"


def arrival(entry: Row) -> str:
    return f"{tables.number(entry['settling_time'])} ({successes(entry)})"


def column(summary: list[Row], scenario: str, cell: Callable[[Row], str] = error) -> dict[str, str]:
    return {entry["controller"]: cell(entry) for entry in summary if entry["scenario"] == scenario}


def table(columns: dict[str, dict[str, str]], controllers: list[str] = EVERYONE) -> str:
    flown = [name for name in controllers if any(name in cells for cells in columns.values())]
    rows = [[name, *(cells.get(name, "-") for cells in columns.values())] for name in flown]
    return tables.markdown(tables.Table(["controller", *columns], rows))


def grid(summary: list[Row], scenarios: list[str], cell: Callable[[Row], str] = error) -> str:
    """A table with a column for each scenario, and under it what the controllers really fly there."""
    columns, notes = {name: column(summary, name, cell) for name in scenarios}, defaultdict(lambda: defaultdict(list))
    for scenario, cells in columns.items():
        with closing(flockopt.make_env(scenario, physics="fast")) as env:
            team, obstacles = env.unwrapped.team, bool(env.unwrapped.scenario.obstacles)
        said = set()
        for name, note in controller_notes(cells, team, obstacles).items():
            parts = [part for part in note.split("; ") if "same computation" not in part or name not in said]
            said |= set(re.findall(r"[\w-]+", note.partition("same computation as")[2]))
            for part in parts:
                notes[name][part].append(scenario)
    lines = [f"- `{name}` in {', '.join(where)}: {note}.\n" for name in notes for note, where in notes[name].items()]
    return table(columns) + "\n" * bool(lines) + "".join(lines)


def fill(page: Path, blocks: dict[str, str]) -> None:
    pattern = r"(<!-- (\w+) -->\n).*?(<!-- end -->)"
    text = re.sub(
        pattern, lambda m: f"{m[1]}\n{blocks[m[2]]}\n{m[3]}", page.read_text(encoding="utf-8"), flags=re.DOTALL
    )
    page.write_text(text, encoding="utf-8")


def main() -> None:
    common, differing = ["open", "lossy", "directed"], ["unequal", "fenced", "silent"]
    cluttered, courses = ["forest", "moving-obstacles", "airspace", "pursuit"], ["swap", "doorway", "maze"]
    coupled, bare = ["escort", "payload"], ["open", "forest", "swap"]
    summary = fly("tracking", common + differing + coupled, EVERYONE) + fly("cluttered", cluttered, FEW)
    summary += fly("courses", courses, ["graph-qp", "dmpc", "orca", "ppo"])
    mocap = fly("mocap", ["open"], FEW, settings={"preset": "mocap"})
    bullet = fly("pybullet", ["open"], FEW, physics="pybullet", seeds=2)
    unfiltered = fly("unfiltered", bare, ["barrier", "graph-qp", "dmpc", "orca", "ppo", "sac"], safety=False)
    by_loss = fly("loss", ["open"], FEW[:4], seeds=2, sweep={"loss": [0.0, 0.1, 0.3, 0.6]})
    (DOCS / "images/loss.png").write_bytes(charts.png(charts.against(by_loss, "loss")))
    traffic = lambda entry: tables.number(entry["floats_per_second"])  # noqa: E731
    headline = {
        "open": column(summary, "open"),
        "open, mocap": column(mocap, "open"),
        "lossy": column(summary, "lossy"),
        "forest": column(summary, "forest", successes),
        "pursuit": column(summary, "pursuit", successes),
        "floats/s": column(summary, "open", traffic),
        "floats/s, mocap": column(mocap, "open", traffic),
    }
    blocks = {
        "headline": table(headline, FEW),
        "track": grid(summary, common),
        "differing": grid(summary, differing),
        "cluttered": grid(summary, cluttered),
        "courses": grid(summary, courses, arrival),
        "coupled": grid(summary, coupled),
        "unfiltered": table({name: column(unfiltered, name, successes) for name in bare}),
        "engines": table({"fast": column(summary, "open"), "pybullet": column(bullet, "open")}, FEW),
    }
    fill(DOCS / "results.md", blocks)
    fill(DOCS.parent / "README.md", blocks)


if __name__ == "__main__":
    main()
