"""Fly the benchmarks behind docs/results.md, and rewrite its tables, its charts and the README's headline.

`make results` runs this. It resumes from out/results: delete that folder after changing a controller.
"""

import re
from pathlib import Path

import flockopt
from flockopt.bench import benchmark
from flockopt.bench.comparison import charts, tables
from flockopt.bench.comparison.statistics import Row

DOCS = Path(__file__).parent
EVERYONE = flockopt.list_controllers()
HEADLINE = ["barrier", "finite-time", "graph-qp", "gradient-tracking", "admm", "consensus", "ppo", "sac"]


def fly(name: str, scenarios: list[str], seeds: int, safety: bool = True, **options: dict) -> list[Row]:
    print(f"flying {name}", flush=True)
    folder = DOCS.parent / "out/results" / name
    return benchmark(scenarios, EVERYONE, folder, seeds=seeds, safety=[safety], **options).summary


def cell(entry: Row | None, intervals: bool) -> str:
    if entry is None:
        return "-"
    error = tables.with_interval(entry["slot_error"], entry["intervals"]["slot_error"] if intervals else None, 1e3)
    contacts = f", {entry['collisions']} hit" if entry["collisions"] else ""
    return f"{error} ({round(entry['success_rate'] * entry['episodes'])}/{entry['episodes']}{contacts})"


def grid(summary: list[Row], scenarios: list[str], controllers: list[str] = EVERYONE, intervals: bool = True) -> str:
    found = {(entry["controller"], entry["scenario"]): entry for entry in summary}
    flown = [name for name in controllers if any((name, scenario) in found for scenario in scenarios)]
    rows = [[name, *(cell(found.get((name, scenario)), intervals) for scenario in scenarios)] for name in flown]
    return tables.markdown(tables.Table(["controller", *scenarios], rows))


def winners(summary: list[Row]) -> str:
    rows = []
    for scenario in dict.fromkeys(entry["scenario"] for entry in summary):
        entries = [entry for entry in summary if entry["scenario"] == scenario and entry["controller"] != "central"]
        best = min(entries, key=lambda entry: (-entry["success_rate"], entry["slot_error"]))
        bar = 1.1 * best["slot_error"] + 1e-5
        level = [
            e["controller"] for e in entries if e["success_rate"] == best["success_rate"] and e["slot_error"] <= bar
        ]
        rows.append([scenario, ", ".join(level)])
    return tables.markdown(tables.Table(["scenario", "best"], rows))


def fill(page: Path, blocks: dict[str, str]) -> None:
    pattern = r"(<!-- (\w+) -->\n).*?(<!-- end -->)"
    text = re.sub(
        pattern, lambda m: f"{m[1]}\n{blocks[m[2]]}\n{m[3]}", page.read_text(encoding="utf-8"), flags=re.DOTALL
    )
    page.write_text(text, encoding="utf-8")


def main() -> None:
    common, hard = ["open", "lossy", "directed", "forest"], ["gate", "moving-obstacles", "airspace"]
    others, bare = ["swap", "escort", "payload"], ["open", "forest", "swap"]
    summary = fly("main", common + others, 8) + fly("hard", hard, 3) + fly("long", ["lab", "crowd"], 1)
    unfiltered = fly("unfiltered", bare, 8, safety=False)
    by_rounds = fly("rounds", ["open"], 2, settings={"duration": 21, "graph": "line"}, sweep={"rounds": [1, 3, 10]})
    by_loss = fly("loss", ["open"], 2, sweep={"loss": [0.0, 0.1, 0.3, 0.6]})
    (DOCS / "images/traffic.png").write_bytes(charts.png(charts.against(by_rounds, "floats_per_second")))
    (DOCS / "images/loss.png").write_bytes(charts.png(charts.against(by_loss, "loss")))
    blocks = {
        "headline": grid(summary, ["open", "lossy", "forest"], HEADLINE, intervals=False),
        "winners": winners(summary),
        "track": grid(summary, common),
        "hard": grid(summary, ["lab", *hard]),
        "others": grid(summary, [*others, "crowd"]),
        "unfiltered": grid(unfiltered, bare, intervals=False),
    }
    fill(DOCS / "results.md", blocks)
    fill(DOCS.parent / "README.md", blocks)


if __name__ == "__main__":
    main()
