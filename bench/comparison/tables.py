"""A benchmark's results as tables of text, in CSV, Markdown and LaTeX. Users' names stay text in each.

Internal: `scripts` may use the names in `__all__`.
"""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from flockopt.bench.comparison.statistics import MEANS, Row
from flockopt.bench.comparison.store import FORMAT

__all__ = ["HEADLINE", "number", "summary_table"]


COLUMNS = {  # heading, factor
    "success_rate": ("success (%)", 100),
    "slot_error": ("slot error (mm)", 1e3),
    "center_error": ("centre error (mm)", 1e3),
    "min_clearance": ("clearance (mm)", 1e3),
    "settling_time": ("settling (s)", 1),
    "path_ratio": ("path ratio", 1),
    "coverage": ("coverage (%)", 100),
    "control_effort": ("effort (m2/s2)", 1),
    "floats_per_second": ("floats/s", 1),
    "compute_ms": ("compute (ms)", 1),
}
HEADLINE = ("success_rate", "slot_error", "center_error", "floats_per_second")
_EPISODE_COLUMNS = (
    "success",
    "collisions",
    *(name for name in MEANS if name != "path_ratio"),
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


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def number(value: float | None, factor: float = 1) -> str:
    """Three significant digits, without an exponent."""
    if value is None:
        return "-"
    value = round(value * factor, 3) + 0.0
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def with_interval(value: float | None, interval: Sequence[float] | None, factor: float = 1) -> str:
    ends = [number(end, factor) for end in interval or ()]
    return number(value, factor) + (f" [{ends[0]}, {ends[1]}]" if len(set(ends)) > 1 else "")


def sweep_label(point: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def _names(entry: Row) -> list[str]:
    scenario = entry["scenario"] + (f" ({sweep_label(entry['sweep'])})" if entry["sweep"] else "")
    return [scenario, entry["controller"], layers_label(entry)]


def layers_label(entry: Row) -> str:
    """Whether the filter is on, and the planner too where that differs."""
    planner = "" if entry["planner"] == entry["safety"] else ", planner" if entry["planner"] else ", no planner"
    return ("on" if entry["safety"] else "off") + planner


def failures_label(entry: Row) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in entry["failures"].items()) or "-"


def summary_table(summary: Sequence[Row], metrics: Sequence[str] = tuple(COLUMNS)) -> Table:
    rows = [
        [
            *_names(entry),
            str(entry["episodes"]) + (f" ({entry['errors']} raised)" if entry["errors"] else ""),
            str(entry["collisions"]),
            failures_label(entry),
            *(with_interval(entry[name], entry["intervals"][name], COLUMNS[name][1]) for name in metrics),
        ]
        for entry in summary
    ]
    counts = ["episodes", "collisions", "failures"]
    return Table(["scenario", "controller", "filter", *counts, *(COLUMNS[name][0] for name in metrics)], rows)


def comparison_table(summary: Sequence[Row]) -> Table:
    rows = [
        [
            *_names(entry),
            c["baseline"],
            with_interval(c["slot_error_difference"], c["interval"], 1e3),
            f"{c['wins']} : {c['losses']}",
            f"{c['p_value']:.2g}",
        ]
        for entry in summary
        if (c := entry["comparison"])
    ]
    return Table(
        ["scenario", "controller", "filter", "against", "slot error difference (mm)", "successes won : lost", "p"], rows
    )


def _markup_rows(table: Table) -> list[list[str]]:
    return [[" ".join(cell.split()) for cell in row] for row in (table.header, *table.rows)]


def markdown(table: Table) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"[\\`*_|~$!]|\](?=[(\[])", r"\\\g<0>", cell).replace("&", "&amp;").replace("<", "&lt;")

    header, *rows = ("| " + " | ".join(map(escape, row)) + " |\n" for row in _markup_rows(table))
    return header + "|---" * len(table.header) + "|\n" + "".join(rows)


def latex(table: Table) -> str:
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
    writer.writerow(["format", "scenario", "sweep", "controller", "safety", "seed", *_EPISODE_COLUMNS])
    for row in rows:
        row = {"success": False} | row
        labels = [row["scenario"], sweep_label(row["sweep"]), row["controller"], row["safety"], row["seed"]]
        writer.writerow(map(inert, [FORMAT, *labels, *map(row.get, _EPISODE_COLUMNS)]))
    return text.getvalue()
