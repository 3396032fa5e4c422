"""The files that a finished benchmark leaves: an HTML report, tables for papers, and the summary."""

import base64
import importlib
import json
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt.bench.comparison import charts, format_1, sketches, tables
from flockopt.bench.comparison.plan import Cell, Plan
from flockopt.bench.comparison.statistics import Row
from flockopt.bench.comparison.store import FORMAT, Store
from flockopt.files import write_text


def load_libraries() -> None:
    """Import what the summary and the report will need. That takes a second, which can pass while episodes fly."""
    for name in ("scipy.stats", "matplotlib.figure", "matplotlib.backends.backend_agg", "jinja2"):
        importlib.import_module(name)


def write_report(
    folder: Path, store: Store, plan: Plan, rows: Sequence[Row], summary: list[Row], refused: list[str]
) -> None:
    import jinja2

    shown = [
        table
        for table in (tables.summary_table(summary, tables.HEADLINE), tables.comparison_table(summary))
        if table.rows
    ]
    write_text(
        folder / "summary.json", json.dumps({"format": FORMAT, "summary": summary, "refused": refused}, indent=1)
    )
    write_text(folder / "tables.md", "\n".join(map(tables.markdown, shown)))
    write_text(folder / "tables.tex", "\n".join(map(tables.latex, shown)))
    flights = _flights(folder, store, plan, rows)
    sections = [
        _section(name, [e for e in summary if e["scenario"] == name]) | {"flights": flights.get(name, [])}
        for name in dict.fromkeys(e["scenario"] for e in summary)
    ]
    template = jinja2.Template((assets.ROOT / "report.html.jinja").read_text(encoding="utf-8"), autoescape=True)
    failures = [row for row in rows if "error" in row]
    page = template.render(
        settings=store.settings,
        note=format_1.NOTE if store.settings["format"] == 1 else "",
        episodes=len(rows),
        sections=sections,
        refused=refused,
        failures=failures,
    )
    write_text(folder / "report.html", page)


def _flights(folder: Path, store: Store, plan: Plan, rows: Sequence[Row]) -> dict[str, list[dict[str, Any]]]:
    """For each scenario, the typical and the worst episode of each of its cells."""
    found: dict[str, list[dict[str, Any]]] = {}
    sources: dict[str, str] = {}
    for c, cell in enumerate(plan.cells if store.sketches else ()):
        flown = [e for e in range(c * len(plan.seeds), (c + 1) * len(plan.seeds)) if "error" not in rows[e]]
        if not (sketched := [k for k, episode in enumerate(flown) if episode in store.sketches]):
            continue
        if (name := cell.label["scenario"]) not in sources:
            sources[name] = _source(folder, cell, len(sources))
        chosen = [flown[k] for k in sketches.typical_and_worst([rows[episode] for episode in flown], sketched)]
        shown = [
            {
                "caption": f"{kind}, seed {rows[episode]['seed']}: {_verdict(rows[episode])}",
                "command": _command(sources[name], cell, rows[episode]["seed"]),
                **sketches.drawing(store.sketches[episode]),
            }
            for episode, kind in dict(zip(chosen, ("Typical", "Worst"), strict=True)).items()
        ]
        parts = (
            cell.label["controller"],
            tables.sweep_label(cell.label["sweep"]),
            f"filter {tables.layers_label(cell.label)}",
        )
        found.setdefault(name, []).append({"title": ", ".join(filter(None, parts)), "episodes": shown})
    return found


def _verdict(row: Row) -> str:
    if row["first_contact"]:
        return row["first_contact"]
    if row["success"]:
        return f"success, slot error {tables.number(row['slot_error'], 1e3)} mm"
    return f"{row['failure']}, a drone ends {tables.number(row['final_error'])} m from its place"


def _source(folder: Path, cell: Cell, number: int) -> str:
    """What `--scenario` must say. A scenario that exists only in Python is written into the folder."""
    name = cell.label["scenario"]
    if Path(name).is_file() or (assets.ROOT / "scenarios" / f"{name}.toml").is_file():
        return name
    write_text(path := folder / f"scenario-{number}.json", json.dumps(cell.job["scenario"]))
    return str(path)


def _command(source: str, cell: Cell, seed: int) -> str:
    job = cell.job
    words = ["flockopt", "run", "--scenario", source, "--controller", job["controller"], "--physics", job["physics"]]
    words += ["--seed", str(seed), *([] if job["safety"] else ["--no-safety"])]
    words += [] if job["planner"] is None else ["--planner" if job["planner"] else "--no-planner"]
    pairs = [f"{key}={_toml(value)}" for key, value in job["settings"].items()]
    return shlex.join(words + (["--set", *pairs] if pairs else []))


def _toml(value: Any, inner: bool = False) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{json.dumps(key)}={_toml(item, True)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_toml(item, True) for item in value) + "]"
    bare = isinstance(value, str) and not inner and re.fullmatch(r"(?!true|false|inf|nan)[a-z][a-z0-9-]*", value)
    return value if bare else json.dumps(value, ensure_ascii=False)


def _section(name: str, entries: list[Row]) -> dict[str, Any]:
    best = any(entry["safety"] for entry in entries)
    chosen, note = ([entry for entry in entries if entry["safety"] == best], f"filter {'on' if best else 'off'}")
    figures = {"Success and slot error": charts.overview(entries)}
    figures |= {f"Accuracy against {key}, {note}": charts.against(chosen, key) for key in entries[0]["sweep"]}
    figures[f"Accuracy against traffic, {note}"] = charts.against(chosen, "floats_per_second")
    return {
        "name": name,
        "charts": {caption: base64.b64encode(charts.png(figure)).decode() for caption, figure in figures.items()},
        "tables": {"Metrics": tables.summary_table(entries), "Paired by seed": tables.comparison_table(entries)},
    }
