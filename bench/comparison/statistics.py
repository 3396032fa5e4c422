"""Means, 95% intervals and paired comparisons over episodes."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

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
)
_OF_COMPLETED = ("center_error", "slot_error")  # over a flight that a contact cut short, these say nothing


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
    groups: dict[tuple[tuple[str, str, bool], str], list[Row]] = defaultdict(list)
    for row in rows:
        groups[(row["scenario"], json.dumps(row["sweep"]), row["safety"]), row["controller"]].append(row)
    baselines: dict[tuple[str, str, bool], list[Row]] = {}
    return [
        _entry(episodes) | {"comparison": _compare(episodes, baselines.setdefault(condition, episodes))}
        for (condition, _), episodes in groups.items()
    ]


def _completed(row: Row) -> bool:
    return row.get("completed", "error" not in row)  # the means of 0.1.0, which lacks this metric, stay as they were


def _failure(row: Row) -> str:
    return "raised" if "error" in row else row.get("failure") or ("contact" if row.get("collisions") else "not arrived")


def _entry(episodes: list[Row]) -> Row:
    successes = sum(bool(row.get("success")) for row in episodes)
    crashes = sum(bool(row.get("collisions")) for row in episodes)
    completed = [row for row in episodes if _completed(row)]
    values = {
        name: [row[name] for row in (completed if name in _OF_COMPLETED else episodes) if row.get(name) is not None]
        for name in MEANS
    }
    return {
        **{key: episodes[0][key] for key in ("scenario", "sweep", "controller", "safety")},
        "planner": episodes[0].get("planner", False),
        "episodes": len(episodes),
        "completed": len(completed),
        "failures": dict(Counter(_failure(row) for row in episodes if not row.get("success")).most_common()),
        "errors": sum("error" in row for row in episodes),
        "success_rate": successes / len(episodes),
        "collisions": sum(row.get("collisions", 0) for row in episodes),
        "collision_rate": crashes / len(episodes),
        **{name: float(np.mean(found)) if found else None for name, found in values.items()},
        "intervals": {
            "success_rate": rate_interval(successes, len(episodes)),
            "collision_rate": rate_interval(crashes, len(episodes)),
            **{name: mean_interval(found) for name, found in values.items()},
        },
    }


def _compare(episodes: list[Row], baseline: list[Row]) -> Row | None:
    from scipy import stats

    if episodes is baseline:
        return None
    theirs = {row["seed"]: row for row in baseline}
    pairs = [(row, theirs[row["seed"]]) for row in episodes if row["seed"] in theirs]
    gaps = [a["slot_error"] - b["slot_error"] for a, b in pairs if _completed(a) and _completed(b)]
    wins = sum(bool(a.get("success")) and not b.get("success") for a, b in pairs)
    losses = sum(bool(b.get("success")) and not a.get("success") for a, b in pairs)
    return {
        "baseline": baseline[0]["controller"],
        "slot_error_difference": float(np.mean(gaps)) if gaps else None,
        "interval": mean_interval(gaps),
        "wins": wins,
        "losses": losses,
        "p_value": float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0,  # exact McNemar
    }
