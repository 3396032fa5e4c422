"""Fly the suite's stored results and the other benchmarks of docs/results.md, and rewrite its tables and the README's.

    python docs/make_results.py                     everything, as `make results` does
    python docs/make_results.py scarce house:dmpc   a scenario of the suite, and one cell
    python docs/make_results.py --keep-gains scarce the same without tuning again
    python docs/make_results.py objectives pages    a further table; the leaderboard as it is stored

It resumes from out/results: delete that folder after changing a controller.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from flockopt import bench
from flockopt.bench.comparison import charts, tables
from flockopt.bench.comparison.statistics import Row
from flockopt.bench.comparison.tuned_gains import write_gains
from flockopt.bench.comparison.tuning import FIRST_SEED
from flockopt.bench.flights.units import quantity
from flockopt.bench.suite.definition import SCENARIOS, SEEDS, TUNING_SEEDS
from flockopt.bench.suite.leaderboard import STORED, Leaderboard, LeaderboardEntry, shown_metric

DOCS = Path(__file__).parent
OUT = DOCS.parent / "out/results"
ENTRANTS = {
    "picket": "admm finite-time projection gradient-tracking extra consensus flood ppo mappo",
    "squeeze": "admm finite-time projection flood",
    "tether": "admm graph-qp projection flood leash",
    "scarce": "admm finite-time projection watch flood local cmommt ppo mappo",
    "matching": "admm assign flood cbaa local mappo",
    "lookout": "admm finite-time watch local direct mappo",
    "house": "dmpc orca ppo mappo",
}
HEADLINE = ["admm", "finite-time", "flood", "watch", "local", "mappo"]
FURTHER_SEEDS = 20

Blocks = dict[str, str]
"""Markdown, by the name of the comment that marks its place in a page."""


def fly_cells(scenario: str, controllers: list[str], keep_gains: bool, workers: int | None) -> None:
    """Tune and fly these cells, and put them in the place of the stored ones."""
    print(f"flying {scenario}: {', '.join(controllers)}", flush=True)
    folder = OUT / scenario / "+".join(controllers)
    if keep_gains:
        gains = {entry.controller: entry.gains for entry in Leaderboard.load().ranking(scenario)}
        kept = [{"scenario": SCENARIOS[scenario].source, "controller": c, "gains": gains[c]} for c in controllers]
        write_gains(folder / "tuned/gains.json", kept, range(FIRST_SEED, FIRST_SEED + TUNING_SEEDS))
    else:
        bench.tune_suite(controllers, folder / "tuned", scenarios=[scenario], workers=workers)
    flown = bench.benchmark_suite(controllers, folder, scenarios=[scenario], gains=folder / "tuned", workers=workers)
    new = [replace(entry, yours=False) for entry in flown.entries if entry.yours]
    cells = {(entry.scenario, entry.controller): entry for entry in Leaderboard.load().entries + new}
    listed = [(name, controller) for name, controllers in ENTRANTS.items() for controller in controllers.split()]
    Leaderboard([cells[cell] for cell in listed if cell in cells]).save(STORED)


def score(board: Leaderboard, entry: LeaderboardEntry, with_interval: bool) -> str:
    factor = quantity(shown_metric(entry.scenario)).factor
    mean = tables.number(entry.mean, factor)
    text = f"**{mean}**" if board.rank(entry) == 1 else mean
    low, high = (tables.number(end, factor) for end in entry.interval)
    return f"{text} [{low},{high}]" if with_interval and low != high else text


def leaderboard_table(board: Leaderboard, controllers: list[str], with_intervals: bool) -> str:
    cells = {(e.controller, e.scenario): score(board, e, with_intervals) for e in board.entries}
    hybrids = {entry.controller for entry in board.entries if entry.hybrid}
    names = [name for name in SCENARIOS if any((controller, name) in cells for controller in controllers)]
    header = ["controller", *(f"{name} ({quantity(shown_metric(name)).unit})" for name in names)]
    rows = [[c + " (hybrid)" * (c in hybrids), *(cells.get((c, name), "") for name in names)] for c in controllers]
    return markdown(header, rows)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """Unlike a report's, its cells may hold markup."""
    return "".join(f"| {' | '.join(row)} |\n".replace(" --- ", "---") for row in (header, ["---"] * len(header), *rows))


def pages() -> Blocks:
    board = Leaderboard.load()
    (DOCS / "images/leaderboard.png").write_bytes(charts.png(board.chart()))
    everyone = list(dict.fromkeys(entry.controller for entry in board.entries))
    return {
        "leaderboard": leaderboard_table(board, everyone, with_intervals=True),
        "headline": leaderboard_table(board, [name for name in HEADLINE if name in everyone], with_intervals=False),
    }


def fly(name: str, scenarios: list[str], controllers: list[str], **options: Any) -> list[Row]:
    print(f"flying {name}", flush=True)
    options = {"seeds": FURTHER_SEEDS, "first_seed": SEEDS.start, "physics": "fast", "safety": [True]} | options
    return bench.benchmark(scenarios, controllers, OUT / name, **options).summary


def table(summary: list[Row], column: Callable[[Row], str], cell: Callable[[Row], str]) -> str:
    cells = {(tables.controller_label(entry), column(entry)): cell(entry) for entry in summary}
    labels, columns = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    return markdown(["controller", *columns], [[c, *(cells.get((c, key), "") for key in columns)] for c in labels])


def error(entry: Row) -> str:
    return tables.number(entry["slot_error"], 1e3)


def objectives() -> Blocks:
    """Which methods heed unequal weights and constraints."""
    methods = ["admm", "adaptive-barrier", "finite-time", "projection", "gradient-tracking", "consensus"]
    flown = fly("objectives", ["unequal", "fenced"], methods, duration=20, arrange="formation")
    return {"objectives": table(flown, lambda entry: entry["scenario"], error)}


FURTHER = {each.__name__: each for each in (objectives, pages)}


def fill(page: Path, blocks: Blocks) -> None:
    text = re.sub(
        r"(<!-- (\w+) -->\n).*?(<!-- end -->)",
        lambda m: f"{m[1]}\n{blocks[m[2]]}\n{m[3]}" if m[2] in blocks else m[0],
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="SCENARIO[:CONTROLLER,...]|TABLE")
    parser.add_argument("--keep-gains", action="store_true")
    parser.add_argument("--workers", type=int, help="for the suite; by default one a core")
    warnings.filterwarnings("ignore", ".* has no gain_ranges")
    arguments = parser.parse_args()
    parts = [part.partition(":") for part in arguments.parts or [*ENTRANTS, *FURTHER]]
    if strange := [name for name, _, _ in parts if name not in {*ENTRANTS, *FURTHER}]:
        parser.error(f"{strange[0]} is none of {', '.join([*ENTRANTS, *FURTHER])}")
    for name, _, some in parts:
        if name in ENTRANTS:
            fly_cells(
                name, some.split(",") if some else ENTRANTS[name].split(), arguments.keep_gains, arguments.workers
            )
        blocks = FURTHER.get(name, pages)()
        fill(DOCS / "results.md", blocks)
        fill(DOCS.parent / "README.md", blocks)


if __name__ == "__main__":
    main()
