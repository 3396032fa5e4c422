"""The files that a finished benchmark leaves: an HTML report, tables and charts for papers, and the summary."""

import importlib
import json
import re
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt.bench.comparison import tables, thumbnails
from flockopt.bench.comparison.jobs import Job
from flockopt.bench.comparison.plan import Plan
from flockopt.bench.comparison.references import labelled
from flockopt.bench.comparison.repeating import instruction
from flockopt.bench.comparison.results import Results
from flockopt.bench.comparison.statistics import LABELS, Row, own_metrics
from flockopt.bench.comparison.store import FORMAT, Folder
from flockopt.bench.flights.units import for_display, number, quantity, scores, shown
from flockopt.files import atomic, write_text


def load_libraries() -> None:
    """Import what the summary and the report will need. That takes a second, which can pass while episodes fly."""
    backends = ("matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf")
    for name in ("scipy.stats", "flockopt.bench.comparison.charts", *backends, "jinja2"):
        importlib.import_module(name)


def write_report(folder: Folder, plan: Plan, results: Results) -> None:
    import jinja2

    summary = results.summary
    printed = [table for table in (tables.headline_table(summary), tables.comparison_table(summary)) if table.rows]
    stored = {"format": FORMAT, "summary": summary, "refused": results.refused}
    write_text(folder.path / "summary.json", json.dumps(stored, indent=1))
    write_text(folder.path / "tables.md", "\n".join(map(tables.markdown, printed)))
    write_text(folder.path / "tables.tex", "\n".join(map(tables.latex, printed)))
    flights = _flights(folder, plan, results.episodes)
    sections = [
        _section(folder.path, results, name, stem) | {"flights": flights.get(name, [])}
        for name, stem in _file_stems([entry["scenario"] for entry in summary]).items()
    ]
    template = jinja2.Template((assets.ROOT / "report.html.jinja").read_text(encoding="utf-8"), autoescape=True)
    page = template.render(
        settings=folder.settings,
        note=folder.older_release.note if folder.older_release else "",
        episodes=len(results.episodes),
        hybrids=any("hybrid" in entry for entry in summary),
        sections=sections,
        refused=results.refused,
        failures=results.errors,
    )
    write_text(folder.path / "report.html", page)


def _file_stems(names: list[str]) -> dict[str, str]:
    """For each name, one that is safe in a file's name and that no other has."""
    stems: dict[str, str] = {}
    for name in dict.fromkeys(names):
        stem = re.sub(r"[^a-z0-9]+", "-", Path(name).name.removesuffix(".toml").lower()).strip("-")[:60] or "unnamed"
        while stem in stems.values():
            stem += "_"
        stems[name] = stem
    return stems


def _section(folder: Path, results: Results, scenario: str, stem: str) -> dict[str, Any]:
    """What the page shows of a scenario. Its charts are also written as PDF."""
    from flockopt.bench.comparison.charts import scenario_charts
    from flockopt.bench.flights.figures import data_url

    entries = [entry for entry in results.summary if entry["scenario"] == scenario]
    charts = scenario_charts(results.summary, scenario, results.episodes)
    images = {}
    for chart, name in zip(charts, _file_stems([chart.name for chart in charts]).values(), strict=False):
        images[chart.caption] = data_url(chart.figure)
        chart.figure.set_layout_engine("none")  # laid out already, which is half the time of saving it
        with atomic(folder / "charts" / f"{stem}-{name}.pdf") as scratch:
            chart.figure.savefig(scratch, metadata={"CreationDate": None})
    return {
        "name": scenario,
        "charts": images,
        "tables": {"Metrics": tables.full_table(entries), "Paired by seed": tables.comparison_table(entries)},
    }


def _flights(folder: Folder, plan: Plan, rows: list[Row]) -> dict[str, list[dict[str, Any]]]:
    """For each scenario, the typical and the worst episode of each of its cells."""
    jobs = {json.dumps([cell.label[key] for key in LABELS]): cell.job for cell in plan.cells}
    found: dict[str, list[dict[str, Any]]] = {}
    sources: dict[str, str] = {}
    for c, label in enumerate(folder.settings["cells"]):
        episodes = range(c * len(folder.seeds), (c + 1) * len(folder.seeds))
        flown = [episode for episode in episodes if "error" not in rows[episode]]
        pictured = [k for k, episode in enumerate(flown) if episode in folder.thumbnails]
        job = jobs.get(json.dumps([label[key] for key in LABELS]))
        if not pictured or job is None:
            continue
        if (name := label["scenario"]) not in sources:
            sources[name] = _source(folder.path, name, job, len(sources))
        chosen = [flown[k] for k in thumbnails.typical_and_worst([rows[episode] for episode in flown], pictured)]
        drawn = [
            {
                "caption": f"{kind}, seed {rows[episode]['seed']}: {_verdict(for_display(rows[episode]))}",
                "command": instruction(sources[name], job, rows[episode]["seed"], plan.serializer.objects),
                **thumbnails.drawing(folder.thumbnails[episode]),
            }
            for episode, kind in dict(zip(chosen, ("Typical", "Worst"), strict=True)).items()
        ]
        parts = (
            tables.controller_label(label),
            tables.sweep_label(label["sweep"]),
            f"filter {tables.layers_label(label)}",
        )
        found.setdefault(name, []).append({"title": ", ".join(filter(None, parts)), "episodes": drawn})
    return found


def _verdict(row: Row) -> str:
    if row["first_contact"]:
        return row["first_contact"]
    outcome = "success" if row["success"] else row["failure"]
    if row["slot_error"] is None:
        details = [(quantity(name), shown(name, row.get(name))) for name in scores(own_metrics([row]))[:2]]
        return ", ".join([outcome, *(f"{what.name} {value} {what.unit}".strip() for what, value in details)])
    if row["success"]:
        return f"success, slot error {number(row['slot_error'], 1e3)} mm"
    return f"{outcome}, a drone ends {number(row['final_error'])} m from its place"


def _source(folder: Path, name: str, job: Job, position: int) -> str:
    """What `--scenario` must say. A scenario that exists only in Python is written into the folder."""
    if Path(name).is_file() or (assets.ROOT / "scenarios" / f"{name}.toml").is_file():
        return name
    path = folder / f"scenario-{position}.json"
    write_text(path, json.dumps(labelled(job.scenario)))
    return str(path)
