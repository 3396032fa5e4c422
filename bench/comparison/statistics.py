"""Means, 95% intervals and paired comparisons over episodes."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from flockopt.bench.flights.units import AS_GIVEN, CONTACTS, scores, task_metrics

Row = dict[str, Any]
MEANS = (
    "min_clearance",
    "center_error",
    "slot_error",
    "settling_time",
    "coverage",
    "control_effort",
    "messages_per_second",
    "floats_per_second",
    "compute_ms",
    "path_ratio",
    "bytes_per_second",
    "reference_error",
    "disagreement",
    "violation",
    "connected",
)
LABELS = ("scenario", "sweep", "controller", "safety", "planner")
RESERVED = {
    *LABELS,
    *("seed", "error", "format", "episode", "sketch", "hybrid"),
    *("episodes", "failures", "errors", "success_rate", "collision_rate", "intervals", "comparison"),
}
"""Keys of the journal, the rows and the summary, which a task's metric must not replace."""
# Over a flight that a contact cut short, these say nothing.
_OF_COMPLETED = (
    *("center_error", "slot_error", "estimate_error", "longest_gap", "assignment_ratio"),
    *("reference_error", "disagreement", "violation", "gospa", "inside_standoff"),
)


def mean_interval(values: Sequence[float]) -> list[float] | None:
    """The percentile bootstrap. One value has no interval."""
    from scipy import stats

    if len(values) < 2:
        return None
    found = stats.bootstrap((values,), np.mean, n_resamples=4000, method="percentile", batch=500, rng=0)
    return [float(end) for end in found.confidence_interval]


def rate_interval(successes: int, trials: int) -> list[float]:
    """Clopper and Pearson's exact interval."""
    from scipy import stats

    return [float(end) for end in stats.binomtest(successes, trials).proportion_ci()]


def summarize(rows: Sequence[Row]) -> list[Row]:
    """One entry for each scenario, sweep point, controller and filter setting.

    An episode that raised counts as unsuccessful and adds to no mean, and one that a contact cut
    short adds to no mean of an error. Each entry is compared, seed by seed,
    with the first controller that flew the same scenario, point and filter setting.
    """
    cells: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        cells[json.dumps([row[key] for key in ("scenario", "sweep", "controller", "safety")])].append(row)
    added = {key: own_metrics(episodes) for key, episodes in cells.items()}
    summary = []
    for episodes in cells.values():
        rivals = [key for key, others in cells.items() if _comparable(episodes[0], others[0])]
        own = list(dict.fromkeys(name for key in rivals for name in added[key]))
        baseline = cells[rivals[0]]
        comparison = None if episodes is baseline else _compare(episodes, baseline, scores(own))
        summary.append(_entry(episodes, own) | {"comparison": comparison})
    return summary


def _comparable(row: Row, other: Row) -> bool:
    """Whether two episodes differ only in the controller and in swept gains that one of the two lacks."""
    alike = (row["scenario"], row["safety"]) == (other["scenario"], other["safety"])
    return alike and all(other["sweep"].get(key, value) == value for key, value in row["sweep"].items())


def own_metrics(rows: Sequence[Row]) -> list[str]:
    """The metrics that the tasks of these episodes have added."""
    return list(dict.fromkeys(name for row in rows for name in (*task_metrics(row), *row.get(AS_GIVEN, ()))))


def summarized_metrics(summary: Sequence[Row]) -> list[str]:
    """The same, from the entries of a summary."""
    names = dict.fromkeys(name for entry in summary for name in entry["intervals"])
    return [name for name in names if name not in (*MEANS, *RESERVED)]


def _completed(row: Row) -> bool:
    return row.get("completed", "error" not in row)  # the means of 0.1.0, which lacks this metric, stay as they were


def _failure(row: Row) -> str:
    if "error" in row:
        return "raised"
    return row.get("failure") or ("contact" if row.get("collisions") else "not arrived")


def counted_value(row: Row, metric: str) -> float | None:
    """None if it adds to no mean."""
    counts = metric not in _OF_COMPLETED or metric in row.get(AS_GIVEN, ()) or _completed(row)
    return row.get(metric) if counts else None


def score_of(row: Row, metric: str, maximize: bool, worst: float) -> float:
    """The metric, but no worse than `worst`. An episode that had a contact, raised or has no value gets that."""
    value = None if row.get("collisions") else row.get(metric)
    return worst if value is None else (max if maximize else min)(float(value), worst)


def _entry(episodes: list[Row], own: list[str]) -> Row:
    successes = sum(bool(row.get("success")) for row in episodes)
    crashes = sum(bool(row.get("collisions")) for row in episodes)
    values = {name: [v for row in episodes if (v := counted_value(row, name)) is not None] for name in (*MEANS, *own)}
    counted = [name for name in CONTACTS if any(name in row for row in episodes)]
    return {
        **{key: episodes[0][key] for key in ("scenario", "sweep", "controller", "safety")},
        "planner": episodes[0].get("planner", False),
        **{key: row[key] for row in episodes for key in sorted(row.keys() & {AS_GIVEN, "hybrid"})},
        "episodes": len(episodes),
        "completed": sum(map(_completed, episodes)),
        "failures": dict(Counter(_failure(row) for row in episodes if not row.get("success")).most_common()),
        "errors": sum("error" in row for row in episodes),
        "success_rate": successes / len(episodes),
        **{name: sum(row.get(name, 0) for row in episodes) for name in ("collisions", *counted)},
        "collision_rate": crashes / len(episodes),
        **{name: float(np.mean(found)) if found else None for name, found in values.items()},
        "intervals": {
            "success_rate": rate_interval(successes, len(episodes)),
            "collision_rate": rate_interval(crashes, len(episodes)),
            **{name: mean_interval(found) for name, found in values.items()},
        },
    }


def _compare(episodes: list[Row], baseline: list[Row], metrics: list[str]) -> Row:
    from scipy import stats

    theirs = {row["seed"]: row for row in baseline}
    pairs = [(row, theirs[row["seed"]]) for row in episodes if row["seed"] in theirs]
    wins = sum(bool(a.get("success")) and not b.get("success") for a, b in pairs)
    losses = sum(bool(b.get("success")) and not a.get("success") for a, b in pairs)
    differences = {name: _paired_difference(pairs, name) for name in ("slot_error", *metrics)}
    return {
        "baseline": baseline[0]["controller"],
        **({"baseline_sweep": baseline[0]["sweep"]} if baseline[0]["sweep"] != episodes[0]["sweep"] else {}),
        "seeds": len(pairs),
        "wins": wins,
        "losses": losses,
        "p_value": float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0,  # exact McNemar
        "slot_error_difference": differences["slot_error"]["difference"],
        "interval": differences["slot_error"]["interval"],
        "metrics": differences,
    }


def _paired_difference(pairs: list[tuple[Row, Row]], metric: str) -> Row:
    """Over the seeds on which both have a value: the mean difference, and Wilcoxon's signed-rank test of it."""
    from scipy import stats

    values = [(counted_value(own, metric), counted_value(other, metric)) for own, other in pairs]
    gaps = [own - other for own, other in values if own is not None and other is not None]
    if not gaps:
        return {"seeds": 0, "difference": None, "interval": None, "p_value": None}
    unequal = [gap for gap in gaps if gap]
    return {
        "seeds": len(gaps),
        "difference": float(np.mean(gaps)),
        "interval": mean_interval(gaps),
        "p_value": float(stats.wilcoxon(unequal).pvalue) if len(unequal) > 1 else 1.0,
    }
