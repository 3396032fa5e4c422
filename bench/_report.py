"""The files that a finished benchmark leaves: an HTML report, tables for papers, and the summary."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flockopt import assets
from flockopt._files import write_text
from flockopt.bench import _charts, _tables
from flockopt.bench._statistics import Row
from flockopt.bench._store import FORMAT


def write_report(
    folder: Path, settings: dict[str, Any], rows: Sequence[Row], summary: list[Row], refused: list[str]
) -> None:
    import jinja2

    tables = [
        table
        for table in (_tables.summary_table(summary, _tables.HEADLINE), _tables.comparison_table(summary))
        if table.rows
    ]
    write_text(
        folder / "summary.json", json.dumps({"format": FORMAT, "summary": summary, "refused": refused}, indent=1)
    )
    write_text(folder / "tables.md", "\n".join(map(_tables.markdown, tables)))
    write_text(folder / "tables.tex", "\n".join(map(_tables.latex, tables)))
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
    figures = {"Success and slot error": _charts.overview(entries)}
    figures |= {f"Accuracy against {key}, {note}": _charts.against(chosen, key) for key in entries[0]["sweep"]}
    figures[f"Accuracy against traffic, {note}"] = _charts.against(chosen, "floats_per_second")
    return {
        "name": name,
        "charts": {caption: base64.b64encode(_charts.png(figure)).decode() for caption, figure in figures.items()},
        "tables": {"Metrics": _tables.summary_table(entries), "Paired by seed": _tables.comparison_table(entries)},
    }
