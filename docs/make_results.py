"""Fly the benchmarks behind docs/results.md, and rewrite its tables, its chart and the README's headline.

`make results` runs this, and `python docs/make_results.py SECTION...` flies only some of it. It resumes from
out/results: delete that folder after changing a controller.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import flockopt
from flockopt.bench import benchmark
from flockopt.bench.comparison import charts, tables
from flockopt.bench.comparison.benchmark import Results
from flockopt.bench.comparison.statistics import Row, summarize
from flockopt.controllers.assembly.notes import controller_notes

DOCS = Path(__file__).parent
SEEDS = 100
FEW_SEEDS = 20
PYBULLET_SEEDS = 10
EVERYONE = flockopt.list_controllers()
PAPERS = ["barrier", "adaptive-barrier", "finite-time", "identical-hessian", "allocation", "projection", "graph-qp"]
OPTIMIZERS = ["barrier", "finite-time", "projection", "graph-qp", "gradient-tracking", "extra", "admm", "consensus"]
RIVALS = ["dmpc", "orca", "ppo", "sac", "ippo"]
TRACKERS = ["admm", "barrier", *RIVALS]
NAVIGATORS = ["graph-qp", *RIVALS]
TALKERS = ["admm", "barrier", "gradient-tracking", "consensus", "ppo", "ippo"]
WATCHERS = ["watch", "central", "direct", "dmpc", "orca", "ppo"]
MATCHERS = ["assign", "admm", "cbaa", "central", "direct", "dmpc", "orca", "ppo"]
COURSES = ["swap", "doorway", "corridor", "pocket", "maze", "thicket"]
BANDWIDTHS = [500, 1000, 2000, 6000, 24000]
MOCAP = {"preset": "mocap"}
BAD_LINKS = {"loss": 0.3, "delay": 0.1}
TO_GOALS = {"duration": 40}
IN_FORMATION = {"arrange": "formation"}
BARE: dict[str, Any] = {"safety": [False], "planner": False}
HIT = {"drone_contacts": "drone", "obstacle_contacts": "obstacle", "other_contacts": "other"}

Column = dict[str, str]
Blocks = dict[str, str]
"""Markdown, by the name of the comment that marks its place in a page."""


def fly(name: str, scenarios: list[str], controllers: list[str], **options: Any) -> Results:
    print(f"flying {name}", flush=True)
    options = {"seeds": SEEDS, "physics": "fast", "safety": [True]} | options
    return benchmark(scenarios, controllers, DOCS.parent / "out/results" / name, **options)


def successes(entry: Row) -> str:
    hits = [f"{entry[key]} {what}" for key, what in HIT.items() if entry.get(key)]
    return "; ".join([f"{entry['success_rate']:.0%}", *([", ".join(hits)] if hits else [])])


def with_successes(value: str, entry: Row) -> str:
    return value if entry["success_rate"] == 1 else f"{value} ({successes(entry)})"


def error(entry: Row) -> str:
    return with_successes(tables.number(entry["slot_error"], 1e3), entry)


def arrival(entry: Row) -> str:
    return with_successes(tables.number(entry["settling_time"]), entry)


def traffic(entry: Row) -> str:
    return f"{entry['bytes_per_second']:,.0f}"


def coverage(entry: Row) -> str:
    return f"{entry['coverage']:.1%}" + (f" ({entry['collisions']} hit)" if entry["collisions"] else "")


def matching_cost(entry: Row) -> str:
    ratio = entry["assignment_ratio"]
    return with_successes("-" if ratio is None else f"{ratio:.3f}", entry)


def throughput(entry: Row) -> str:
    return with_successes(f"{entry['throughput']:.2f}", entry)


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


def fill(page: Path, blocks: Blocks) -> None:
    pattern = r"(<!-- (\w+) -->\n).*?(<!-- end -->)"
    text = re.sub(
        pattern,
        lambda m: f"{m[1]}\n{blocks[m[2]]}\n{m[3]}" if m[2] in blocks else m[0],
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")


@cache
def open_air() -> Results:
    return fly("open-air", ["open", "lossy", "directed"], EVERYONE)


@cache
def among_obstacles() -> list[Row]:
    return fly("obstacles", ["forest", "moving-obstacles", "airspace", "pursuit"], TRACKERS).summary


@cache
def on_courses() -> list[Row]:
    return fly("courses", COURSES, NAVIGATORS, seeds=FEW_SEEDS, settings=TO_GOALS).summary


@cache
def under_mocap() -> Results:
    return fly("mocap", ["open", "forest"], TRACKERS, settings=MOCAP)


@cache
def unplanned_forest() -> list[Row]:
    layers: dict[str, Any] = {"safety": [False, True], "planner": False}
    return fly("unplanned", ["forest"], TRACKERS, settings=IN_FORMATION, **layers).summary


def headline() -> Blocks:
    columns = {
        "open (mm)": column(open_air().summary, "open"),
        "open, mocap (mm)": column(under_mocap().summary, "open"),
        "lossy (mm)": column(open_air().summary, "lossy"),
        "forest, bare (success)": column(unplanned_forest(), "forest", successes, safety=False),
        "forest (success)": column(among_obstacles(), "forest", successes),
        "open (B/s)": column(open_air().summary, "open", traffic),
        "open, mocap (B/s)": column(under_mocap().summary, "open", traffic),
    }
    return {"headline": table(columns, TRACKERS)}


def targets() -> Blocks:
    watched = fly("watch", ["hall", "outnumbered", "evaders", "search"], WATCHERS).summary
    sight = columns_of(watched, ["hall", "outnumbered", "evaders", "search"], coverage)
    for label, name, settings in (
        ("hall, mocap, bad links", "watch-bad-links", MOCAP | BAD_LINKS),
        ("hall, 0.7 m/s", "watch-fast", {"course.speed": 0.7}),
    ):
        sight[label] = column(fly(name, ["hall"], WATCHERS[:3], settings=settings).summary, "hall", coverage)
    apart = fly("watch-no-links", ["outnumbered"], ["watch"], settings={"loss": 1.0}).summary
    sight["outnumbered, no links"] = column(apart, "outnumbered", coverage)
    sight["hall (B/s)"] = column(watched, "hall", traffic)
    matched = fly("assign", ["matching"], MATCHERS).summary
    lossy = fly("assign-lossy", ["matching"], MATCHERS[:3], settings=BAD_LINKS).summary
    unlinked = fly("assign-no-links", ["matching"], ["ppo"], settings={"loss": 1.0}).summary
    delivered = fly("deliveries", ["deliveries"], MATCHERS, seeds=FEW_SEEDS).summary
    goals = {
        "matching (cost ratio)": column(matched, "matching", matching_cost),
        "matching, bad links (cost ratio)": column(lossy, "matching", matching_cost),
        "matching, no links (cost ratio)": column(unlinked, "matching", matching_cost),
        "matching (B/s)": column(matched, "matching", traffic),
        "deliveries (goals/s)": column(delivered, "deliveries", throughput),
    }
    return {"watch": table(sight, WATCHERS), "assign": table(goals, MATCHERS)}


def tracking() -> Blocks:
    differing = ["unequal", "fenced", "silent"]
    coupled = ["escort", "payload"]
    return {
        "track": noted(columns_of(open_air().summary, ["open", "lossy", "directed"])),
        "differing": noted(columns_of(fly("objectives", differing, EVERYONE).summary, differing)),
        "cluttered": noted(columns_of(among_obstacles(), ["forest", "moving-obstacles", "airspace", "pursuit"])),
        "coupled": noted(columns_of(fly("coupled", coupled, EVERYONE).summary, coupled)),
    }


def prediction() -> Blocks:
    """Loss, delay and prediction, each switched on and off."""
    sweep = {"loss": [0.0, 0.3], "delay": [0.0, 0.1], "predict": [True, False]}
    flown = fly("prediction", ["open"], OPTIMIZERS, seeds=FEW_SEEDS, sweep=sweep).summary
    links = {"perfect": (0.0, 0.0), "loss": (0.3, 0.0), "delay": (0.0, 0.1), "both": (0.3, 0.1)}
    columns = {
        f"{label}{'' if predict else ', off'}": column(
            flown, "open", sweep={"loss": loss, "delay": delay, "predict": predict}
        )
        for predict in (True, False)
        for label, (loss, delay) in links.items()
    }
    return {"prediction": table(columns)}


def printed_laws() -> Blocks:
    printed = {"form": "printed"}
    in_open = fly("printed", ["open"], PAPERS, seeds=FEW_SEEDS, settings=printed).summary
    in_lab = fly("printed-lab", ["lab"], PAPERS[:2], seeds=FEW_SEEDS, settings=printed, **BARE).summary
    laws = {
        "open, slots (mm)": column(in_open, "open"),
        "open, centre (mm)": column(in_open, "open", lambda entry: tables.number(entry["center_error"], 1e3)),
        "open (B/s)": column(in_open, "open", traffic),
        "lab, bare (success)": column(in_lab, "lab", successes),
    }
    avoiders = ["barrier", "adaptive-barrier", "graph-qp"]
    avoiding = fly("boulders", ["boulders"], [*avoiders, "admm", *RIVALS], **BARE).summary
    blind = fly("boulders-blind", ["boulders"], avoiders, settings={"avoid": False}, **BARE).summary
    boulders = {
        "boulders, bare": column(avoiding, "boulders", successes),
        "the same with avoid = false": column(blind, "boulders", successes),
    }
    return {"printed": table(laws), "boulders": table(boulders)}


def courses() -> Blocks:
    layers: dict[str, Any] = {"safety": [False, True], "planner": False}
    unplanned = (
        unplanned_forest()
        + fly("unplanned-goals", ["swap", "maze"], NAVIGATORS, seeds=FEW_SEEDS, settings=TO_GOALS, **layers).summary
    )
    scattered = fly("scattered", ["forest"], TRACKERS, **BARE).summary
    columns = {"forest, bare, scattered": column(scattered, "forest", successes)} | {
        f"{name}, {layer}": column(unplanned, name, successes, safety=layer == "filter")
        for name in ("forest", "swap", "maze")
        for layer in ("bare", "filter")
    }
    return {"courses": noted(columns_of(on_courses(), COURSES, arrival)), "layers": table(columns)}


def radio() -> Blocks:
    narrow = fly("bandwidth", ["open"], TALKERS, seeds=FEW_SEEDS, sweep={"bandwidth": BANDWIDTHS}).summary
    (DOCS / "images/traffic.png").write_bytes(charts.png(charts.against(narrow, "bytes_per_second")))

    def both(entry: Row) -> str:
        return f"{error(entry)} at {traffic(entry)}"

    columns = {f"{rate:,} B/s": column(narrow, "open", both, sweep={"bandwidth": rate}) for rate in BANDWIDTHS[1:4]}
    savings = {"send_threshold = 0.001": {"send_threshold": 1e-3}, "quantization = 0.0001": {"quantization": 1e-4}}
    for label, settings in savings.items():
        saved = fly(label.split()[0], ["open"], TALKERS[:4], seeds=FEW_SEEDS, settings=settings).summary
        columns[label] = column(saved, "open", both)
    return {"radio": table(columns)}


def in_a_lab() -> Blocks:
    swapped = fly("mocap-swap", ["swap"], NAVIGATORS, settings=MOCAP).summary
    real = columns_of(under_mocap().summary, ["open", "forest"]) | {"swap (s)": column(swapped, "swap", arrival)}
    engines = on_both_engines(open_air(), "open") | on_both_engines(under_mocap(), "forest", settings=MOCAP)
    return {"mocap": table(real), "engines": table(engines, TRACKERS)}


def on_both_engines(fast: Results, scenario: str, **options: Any) -> dict[str, Column]:
    """The first seeds of `fast`, beside the same seeds on PyBullet."""
    bullet = fly(f"pybullet-{scenario}", [scenario], TRACKERS, physics="pybullet", seeds=PYBULLET_SEEDS, **options)
    seeds = {row["seed"] for row in bullet.episodes}
    same = summarize([row for row in fast.episodes if row["seed"] in seeds and row["scenario"] == scenario])
    return {f"{scenario}, fast": column(same, scenario), f"{scenario}, PyBullet": column(bullet.summary, scenario)}


SECTIONS = {
    each.__name__: each for each in (headline, targets, tracking, prediction, printed_laws, courses, radio, in_a_lab)
}


def main(names: list[str]) -> None:
    for name in names or SECTIONS:
        blocks = SECTIONS[name]()
        fill(DOCS / "results.md", blocks)
        fill(DOCS.parent / "README.md", blocks)


if __name__ == "__main__":
    main(sys.argv[1:])
