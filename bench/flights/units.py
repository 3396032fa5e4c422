"""What tables, charts and commands call each metric, and the unit in which they show it.

Internal: `scripts` and `live` may use the names in `__all__`.
"""

from collections.abc import Container, Mapping
from numbers import Real
from typing import Any, NamedTuple

__all__ = ["flight_rows", "flight_title", "number"]


class Quantity(NamedTuple):
    name: str
    unit: str = ""
    factor: float = 1
    """From the stored value to `unit`."""

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


QUANTITIES = {
    "success_rate": Quantity("success", "%", 100),
    "arrival_rate": Quantity("arrived", "%", 100),
    "slot_error": Quantity("slot error", "mm", 1e3),
    "center_error": Quantity("centre error", "mm", 1e3),
    "final_error": Quantity("worst error at the end", "mm", 1e3),
    "reference_error": Quantity("optimizer's error", "mm", 1e3),
    "disagreement": Quantity("disagreement", "mm", 1e3),
    "violation": Quantity("violation", "mm", 1e3),
    "connected": Quantity("connected", "%", 100),
    "min_clearance": Quantity("clearance", "mm", 1e3),
    "settling_time": Quantity("settling", "s"),
    "path_ratio": Quantity("path over the shortest", "ratio"),
    "coverage": Quantity("coverage", "%", 100),
    "longest_gap": Quantity("longest gap", "s"),
    "estimate_error": Quantity("estimate error", "mm", 1e3),
    "gospa": Quantity("GOSPA for each target", "mm", 1e3),
    "inside_standoff": Quantity("inside the standoff", "%", 100),
    "found": Quantity("targets found", "%", 100),
    "time_to_find": Quantity("time to find all", "s"),
    "assignment_ratio": Quantity("matching's cost over the best", "ratio"),
    "throughput": Quantity("throughput", "goals/s"),
    "control_effort": Quantity("effort", "m2/s2"),
    "bytes_per_second": Quantity("on the air", "bytes/s per drone"),
    "messages_per_second": Quantity("messages", "1/s per drone"),
    "floats_per_second": Quantity("on links", "floats/s per drone"),
    "compute_ms": Quantity("compute", "ms/step"),
    "infeasible_steps": Quantity("steps with no safe command"),
    "duration": Quantity("flown", "s"),
}
AS_GIVEN = "as_given"
"""In a flight's metrics: the list of a user's metrics that share a name with one of `QUANTITIES`, if there are any."""
_OWN = "task."
_NESTED = ("intervals", "comparison", "metrics")  # a summary's tables by metric
CONTACTS = {"drone_contacts": "drone", "obstacle_contacts": "obstacle", "other_contacts": "other"}
_OF_BUILT_IN_TASKS = (
    "longest_gap",
    "estimate_error",
    "found",
    "time_to_find",
    "assignment_ratio",
    "throughput",
    "gospa",
    "inside_standoff",
)
_OF_EVERY_FLIGHT = {
    *QUANTITIES,
    *CONTACTS,
    "collisions",
    "arrived",
    "unreachable",
    "seed",
    "failure",
    "first_contact",
} - {*_OF_BUILT_IN_TASKS}
_FLIGHT_LABELS = {  # where one flight's table has room to say more than a column's head
    "min_clearance": Quantity("least clearance", "mm", 1e3),
    "center_error": Quantity("centre error (RMS)", "mm", 1e3),
    "slot_error": Quantity("slot error (RMS)", "mm", 1e3),
    "settling_time": Quantity("within tolerance from", "s"),
    "path_ratio": Quantity("path over the shortest", "times"),
    "coverage": Quantity("targets in sight", "%", 100),
    "compute_ms": Quantity("controller compute", "ms per step"),
}


def quantity(metric: str) -> Quantity:
    """A user's own metric keeps its name and its unit."""
    return QUANTITIES.get(metric) or Quantity(metric.removeprefix(_OWN))


def for_display(row: Mapping[str, Any], own: Container[str] | None = None) -> dict[str, Any]:
    """A flight's metrics or a summary's entry, in which no metric of the user's can be taken for a built-in one."""
    own = row.get(AS_GIVEN, ()) if own is None else own
    return {
        _OWN * (name in own) + name: for_display(value, own) if name in _NESTED and isinstance(value, dict) else value
        for name, value in row.items()
        if name != AS_GIVEN
    }


def task_metrics(metrics: Mapping[str, Any]) -> list[str]:
    """The keys that the flight's task has added: numbers, or None where it had none to give."""
    return [
        name
        for name, value in metrics.items()
        if name not in _OF_EVERY_FLIGHT and isinstance(value, Real | None) and not isinstance(value, bool)
    ]


def scores(own: list[str]) -> list[str]:
    """The metrics by which a task that adds `own` is judged. Gaps in sight go with coverage."""
    return ["coverage", *own] if "longest_gap" in own else own


def number(value: float | None, factor: float = 1) -> str:
    """Three significant digits, without an exponent."""
    if value is None:
        return "-"
    value = round(value * factor, 3) + 0.0
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def shown(metric: str, value: float | None) -> str:
    """In the unit of its heading. The scale of a user's own metric is unknown, so it is never rounded to zero."""
    if metric in QUANTITIES or value is None or abs(value) >= 0.1:
        return number(value, quantity(metric).factor)
    return f"{value + 0.0:.3g}"


def contacts_label(counts: Mapping[str, Any]) -> str:
    """The number of contacts, and what was hit."""
    parts = [f"{counts[name]} {kind}" for name, kind in CONTACTS.items() if counts.get(name)]
    return str(counts["collisions"]) + (f" ({', '.join(parts)})" if parts else "")


def flight_title(settings: Mapping[str, Any]) -> str:
    title = "{controller} on {physics}, seed {seed}".format(**settings)
    if not settings["safety"]:
        title += ", no filter"
    if settings["planner"] != settings["safety"]:
        title += ", with the planner" if settings["planner"] else ", no planner"
    return title


def flight_rows(metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """One flight's metrics as labels and values. Those that mean nothing for its task are left out."""
    metrics = for_display(metrics)
    rows = [
        ("success", "yes" if metrics["success"] else f"no ({metrics.get('failure', 'not arrived')})"),
        ("collisions", contacts_label(metrics)),
    ]
    if metrics["first_contact"]:
        rows.append(("first contact", metrics["first_contact"]))
    if waiting := metrics.get("unreachable"):
        rows.append(("unreachable places", f"{waiting}: the drones wait at the nearest points that they can reach"))
    has_optimum = metrics["slot_error"] is not None
    for name in dict.fromkeys([*scores(task_metrics(metrics)), *QUANTITIES]):
        label = _FLIGHT_LABELS.get(name) or quantity(name)
        if metrics.get(name) is not None:
            unit = "" if label.unit == "ratio" else label.unit.replace("1/s", "per s")
            rows.append((label.name, f"{shown(name, metrics[name])} {unit}".strip()))
        elif name in metrics and (name == "time_to_find" or (name == "settling_time" and has_optimum)):
            rows.append((label.name, "never"))
    return rows
