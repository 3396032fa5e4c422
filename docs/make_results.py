"""Fly the benchmarks behind docs/results.md, and rewrite its tables, its chart and the README's headline.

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
from flockopt.bench.comparison.benchmark import Results
from flockopt.bench.comparison.statistics import Row, summarize
from flockopt.controllers.notes import controller_notes

DOCS = Path(__file__).parent
SEEDS = 100
PYBULLET_SEEDS = 10
EVERYONE = flockopt.list_controllers()
RIVALS = ["dmpc", "orca", "ppo", "sac"]
TRACKERS = ["admm", "barrier", *RIVALS]
NAVIGATORS = ["graph-qp", *RIVALS]
TALKERS = [*TRACKERS, "gradient-tracking", "consensus"]
COURSES = ["swap", "doorway", "corridor", "pocket", "maze", "thicket"]
SMALL_COURSES = ["swap", "maze"]
BANDWIDTHS = [1500, 6000]
MOCAP = {"preset": "mocap"}
TO_GOALS = {"duration": 40}

Column = dict[str, str]


def fly(name: str, scenarios: list[str], controllers: list[str], **options: Any) -> Results:
    print(f"flying {name}", flush=True)
    options = {"seeds": SEEDS, "physics": "fast", "safety": [True]} | options
    return benchmark(scenarios, controllers, DOCS.parent / "out/results" / name, **options)


def successes(entry: Row) -> str:
    hit = round(entry["collision_rate"] * entry["episodes"])
    return f"{entry['success_rate']:.0%}" + (f", {hit} hit" if hit else "")


def with_successes(value: str, entry: Row) -> str:
    return value if entry["success_rate"] == 1 else f"{value} ({successes(entry)})"


def error(entry: Row) -> str:
    return with_successes(tables.number(entry["slot_error"], 1e3), entry)


def arrival(entry: Row) -> str:
    return with_successes(tables.number(entry["settling_time"]), entry)


def traffic(entry: Row) -> str:
    return tables.number(entry["floats_per_second"])


def column(summary: list[Row], scenario: str, cell: Callable[[Row], str] = error, **where: Any) -> Column:
    wanted = {"scenario": scenario} | where
    return {entry["controller"]: cell(entry) for entry in summary if all(entry[k] == v for k, v in wanted.items())}


def table(columns: dict[str, Column], controllers: list[str] = EVERYONE) -> str:
    flown = [name for name in controllers if any(name in cells for cells in columns.values())]
    rows = [[name, *(cells.get(name, "-") for cells in columns.values())] for name in flown]
    return tables.markdown(tables.Table(["controller", *columns], rows))


def notes(columns: dict[str, Column]) -> str:
    """What the controllers really fly in the scenarios that head these columns, each remark once."""
    where: dict[tuple[str, str], list[str]] = defaultdict(list)
    for scenario in filter(flockopt.list_scenarios().__contains__, columns):
        with closing(flockopt.make_env(scenario, physics="fast")) as env:
            team = env.unwrapped.team
            obstacles = bool(env.unwrapped.scenario.obstacles)
        twinned = set()
        for name, note in controller_notes(columns[scenario], team, obstacles).items():
            for part in note.split("; "):
                if "same computation" not in part or name not in twinned:
                    where[name, part].append(scenario)
            twinned |= set(re.findall(r"[\w-]+", note.partition("same computation as")[2]))
    who = defaultdict(list)
    for (name, part), scenarios in where.items():
        who[part, ", ".join(scenarios)].append(f"`{name}`")
    return "".join(f"- {', '.join(names)} in {scenarios}: {part}.\n" for (part, scenarios), names in who.items())


def noted(columns: dict[str, Column]) -> str:
    return f"{table(columns)}\n{notes(columns)}".rstrip() + "\n"


def columns_of(summary: list[Row], scenarios: list[str], cell: Callable[[Row], str] = error) -> dict[str, Column]:
    return {name: column(summary, name, cell) for name in scenarios}


def fill(page: Path, blocks: dict[str, str]) -> None:
    pattern = r"(<!-- (\w+) -->\n).*?(<!-- end -->)"
    text = re.sub(
        pattern, lambda m: f"{m[1]}\n{blocks[m[2]]}\n{m[3]}", page.read_text(encoding="utf-8"), flags=re.DOTALL
    )
    page.write_text(text, encoding="utf-8")


def on_both_engines(fast: Results, scenario: str, **options: Any) -> dict[str, Column]:
    """The first seeds of `fast`, beside the same seeds on PyBullet."""
    bullet = fly(f"pybullet-{scenario}", [scenario], TRACKERS, physics="pybullet", seeds=PYBULLET_SEEDS, **options)
    seeds = {row["seed"] for row in bullet.episodes}
    same = summarize([row for row in fast.episodes if row["seed"] in seeds and row["scenario"] == scenario])
    return {f"{scenario}, fast": column(same, scenario), f"{scenario}, PyBullet": column(bullet.summary, scenario)}


def main() -> None:
    plain = ["open", "lossy", "directed"]
    differing = ["unequal", "fenced", "silent"]
    cluttered = ["forest", "moving-obstacles", "airspace", "pursuit"]
    coupled = ["escort", "payload"]
    tracking = fly("open-air", plain, EVERYONE)
    ideal = tracking.summary + fly("obstacles", cluttered, TRACKERS).summary
    ideal += fly("courses", COURSES, NAVIGATORS, settings=TO_GOALS).summary
    ideal += fly("objectives", differing, EVERYONE).summary + fly("coupled", coupled, EVERYONE).summary
    sensed = fly("mocap", ["open", "forest"], TRACKERS, settings=MOCAP)
    mocap = sensed.summary + fly("mocap-swap", ["swap"], NAVIGATORS, settings=MOCAP).summary
    narrow = fly("bandwidth", ["open"], TALKERS, sweep={"bandwidth": BANDWIDTHS}).summary
    layers: dict[str, Any] = {"safety": [False, True], "planner": False}
    unplanned = fly("unplanned", ["forest"], TRACKERS, **layers).summary
    unplanned += fly("unplanned-goals", SMALL_COURSES, NAVIGATORS, settings=TO_GOALS, **layers).summary
    by_loss = fly("loss", ["open"], ["admm", "barrier", "consensus", "ppo"], sweep={"loss": [0.0, 0.3, 0.6]}).summary
    (DOCS / "images/loss.png").write_bytes(charts.png(charts.against(by_loss, "loss")))
    by_layer = {
        f"{name}, {layer}": cells
        for name in ["forest", *SMALL_COURSES]
        for layer, cells in (
            ("bare", column(unplanned, name, successes, safety=False)),
            ("filter", column(unplanned, name, successes, safety=True)),
            ("planner", column(ideal, name, successes)),
        )
    }
    headline = {
        "open": column(ideal, "open"),
        "open, mocap": column(mocap, "open"),
        "lossy": column(ideal, "lossy"),
        "forest, bare": by_layer["forest, bare"],
        "forest": by_layer["forest, planner"],
        "pursuit": column(ideal, "pursuit", successes),
        "floats/s": column(ideal, "open", traffic),
        "floats/s, mocap": column(mocap, "open", traffic),
    }
    real = columns_of(mocap, ["open", "forest"]) | {"swap (s)": column(mocap, "swap", arrival)}
    by_rate = {f"{rate:,} B/s": column(narrow, "open", sweep={"bandwidth": rate}) for rate in BANDWIDTHS}
    engines = on_both_engines(tracking, "open") | on_both_engines(sensed, "forest", settings=MOCAP)
    blocks = {
        "headline": table(headline, TRACKERS),
        "track": noted(columns_of(ideal, plain)),
        "differing": noted(columns_of(ideal, differing)),
        "cluttered": noted(columns_of(ideal, cluttered)),
        "courses": noted(columns_of(ideal, COURSES, arrival)),
        "coupled": noted(columns_of(ideal, coupled)),
        "layers": table(by_layer),
        "mocap": table(real),
        "radio": table(by_rate),
        "engines": table(engines, TRACKERS),
    }
    fill(DOCS / "results.md", blocks)
    fill(DOCS.parent / "README.md", blocks)


if __name__ == "__main__":
    main()
