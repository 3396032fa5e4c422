"""A benchmark's results as tables of text, in CSV, Markdown and LaTeX. Users' names stay text in each.

Internal: `scripts` may use the names in `__all__`.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flockopt.bench.comparison.statistics import MEANS, Row, own_metrics, summarized_metrics
from flockopt.bench.comparison.store import FORMAT
from flockopt.bench.flights.units import CONTACTS, contacts_label, for_display, number, quantity, scores, shown

__all__ = ["headline_table", "number"]


_HEADLINE = ("slot_error", "center_error")
_DETAILS = ("min_clearance", "settling_time", "path_ratio", "coverage", "control_effort")
_COSTS = ("bytes_per_second", "floats_per_second", "compute_ms")
_EPISODE_COLUMNS = (  # new ones go at the end, so that released ones keep their places
    "success",
    "collisions",
    *(name for name in MEANS if name not in ("path_ratio", "bytes_per_second")),
    "final_error",
    "arrived",
    "infeasible_steps",
    "duration",
    "first_contact",
    "error",
    "planner",
    "completed",
    "failure",
    "unreachable",
    "path_ratio",
    "bytes_per_second",
    *CONTACTS,
)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def with_interval(metric: str, value: float | None, interval: Sequence[float] | None) -> str:
    ends = [shown(metric, end) for end in interval or ()]
    return shown(metric, value) + (f" [{ends[0]}, {ends[1]}]" if len(set(ends)) > 1 else "")


def sweep_label(point: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def _names(entry: Row) -> list[str]:
    scenario = entry["scenario"] + (f" ({sweep_label(entry['sweep'])})" if entry["sweep"] else "")
    return [scenario, controller_label(entry), layers_label(entry)]


def controller_label(entry: Row) -> str:
    return entry["controller"] + " (hybrid)" * ("hybrid" in entry)


def layers_label(entry: Row) -> str:
    """Whether the filter is on, and the planner too where that differs."""
    label = "on" if entry["safety"] else "off"
    if entry["planner"] != entry["safety"]:
        label += ", planner" if entry["planner"] else ", no planner"
    return label


def failures_label(entry: Row) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in entry["failures"].items()) or "-"


def traffic_metric(summary: Sequence[Row]) -> str:
    """Older folders have no count of bytes."""
    counted = any(entry["bytes_per_second"] is not None for entry in summary)
    return "bytes_per_second" if counted else "floats_per_second"


def headline_table(summary: Sequence[Row]) -> TextTable:
    return _summary_table(summary, [traffic_metric(summary)])


def full_table(summary: Sequence[Row]) -> TextTable:
    return _summary_table(summary, [*_DETAILS, *_COSTS])


def _summary_table(summary: Sequence[Row], further: Sequence[str]) -> TextTable:
    """A metric that no entry has gets no column."""
    summary = list(map(for_display, summary))
    wanted = ["success_rate", *_HEADLINE, *scores(summarized_metrics(summary)), *further]
    metrics = [name for name in dict.fromkeys(wanted) if has_values(summary, name)]
    rows = [
        [
            *_names(entry),
            str(entry["episodes"]) + (f" ({entry['errors']} raised)" if entry["errors"] else ""),
            contacts_label(entry),
            failures_label(entry),
            *(with_interval(name, entry.get(name), entry["intervals"].get(name)) for name in metrics),
        ]
        for entry in summary
    ]
    counts = ["episodes", "collisions", "failures"]
    return TextTable(["scenario", "controller", "filter", *counts, *(quantity(name).heading for name in metrics)], rows)


def has_values(summary: Sequence[Row], metric: str) -> bool:
    return any(entry.get(metric) is not None for entry in summary)


def comparison_table(summary: Sequence[Row]) -> TextTable:
    """A row for each test: of success, of the slot error, and of each of the task's metrics."""
    rows = []
    for entry in map(for_display, summary):
        if found := entry["comparison"]:
            baseline = f"{found['baseline']} {sweep_label(found.get('baseline_sweep', {}))}".strip()
            rows += [[*_names(entry), baseline, *test] for test in _tests(found)]
    tests = ["against", "measure", "paired seeds", "difference", "test of no difference", "p"]
    return TextTable(["scenario", "controller", "filter", *tests], rows)


def _tests(comparison: Row) -> Iterator[list[str]]:
    outcome = f"{comparison['wins']} won, {comparison['losses']} lost"
    yield ["success (seeds)", str(comparison["seeds"]), outcome, "McNemar, exact", f"{comparison['p_value']:.2g}"]
    for name, paired in comparison["metrics"].items():
        if paired["seeds"]:
            difference = with_interval(name, paired["difference"], paired["interval"])
            test = "Wilcoxon signed-rank"
            yield [quantity(name).heading, str(paired["seeds"]), difference, test, f"{paired['p_value']:.2g}"]


def _markup_rows(table: TextTable) -> list[list[str]]:
    return [[" ".join(cell.split()) for cell in row] for row in (table.header, *table.rows)]


def markdown(table: TextTable) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"[\\`*_|~$!]|\](?=[(\[])", r"\\\g<0>", cell).replace("&", "&amp;").replace("<", "&lt;")

    header, *rows = ("| " + " | ".join(map(escape, row)) + " |\n" for row in _markup_rows(table))
    return header + "|---" * len(table.header) + "|\n" + "".join(rows)


def latex(table: TextTable) -> str:
    def escape(cell: str) -> str:
        return "".join(_LATEX.get(char, "\\" + char if char in "&%$#_{}" else char) for char in cell)

    header, *rows = (" & ".join(map(escape, row)) + " \\\\\n" for row in _markup_rows(table))
    columns = "lll" + "r" * (len(table.header) - 3)
    return f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{header}\\hline\n{''.join(rows)}\\hline\n\\end{{tabular}}\n"


def episodes_csv(rows: Sequence[Row]) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run these as formulas
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    text = io.StringIO()
    writer = csv.writer(text)
    columns = [*_EPISODE_COLUMNS, *own_metrics(rows)]
    writer.writerow(map(inert, ["format", "scenario", "sweep", "controller", "safety", "seed", *columns]))
    for row in rows:
        row = {"success": False} | row
        labels = [row["scenario"], sweep_label(row["sweep"]), row["controller"], row["safety"], row["seed"]]
        writer.writerow(map(inert, [FORMAT, *labels, *map(row.get, columns)]))
    return text.getvalue()
