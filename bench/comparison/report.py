"""The files that a finished benchmark leaves: an HTML report, tables for papers, and the summary."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt.bench.comparison import charts, tables
from flockopt.bench.comparison.statistics import Row
from flockopt.bench.comparison.store import FORMAT
from flockopt.files import write_text


def write_report(
    folder: Path, settings: dict[str, Any], rows: Sequence[Row], summary: list[Row], refused: list[str]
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
    sections = [
        _section(name, [e for e in summary if e["scenario"] == name])
        for name in dict.fromkeys(e["scenario"] for e in summary)
    ]
    template = jinja2.Template((assets.ROOT / "report.html.jinja").read_text(encoding="utf-8"), autoescape=True)
    failures = [row for row in rows if "error" in row]
    write_text(
        folder / "report.html",
        template.render(settings=settings, episodes=len(rows), sections=sections, refused=refused, failures=failures),
    )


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
