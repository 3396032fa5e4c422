"""Summaries, tables, charts and data frames, from rows that are written out here."""

import csv

import numpy as np
import pytest

from flockopt import bench
from flockopt.bench.comparison import tables
from flockopt.bench.comparison.statistics import summarize
from flockopt.bench.comparison.worker import _storable


def results_of(rows):
    return bench.Results(rows, summarize(rows), [])


def row(controller, seed, scenario="s", sweep=None, **metrics):
    label = {"scenario": scenario, "sweep": sweep or {}, "controller": controller, "safety": True, "planner": True}
    return label | {"seed": seed, "success": True, "completed": True, "collisions": 0, "duration": 9.0} | metrics


def test_a_tasks_own_metrics_have_intervals_and_tests_and_errors_that_are_unknown_have_no_column():
    rows = [
        row(name, seed, slot_error=None, width=1e-4 * (seed + 1) * scale, bytes_per_second=480.0)
        for name, scale in (("a", 1), ("b", 3))
        for seed in range(5)
    ]
    rows[0] |= {"collisions": 3, "drone_contacts": 2, "obstacle_contacts": 1, "other_contacts": 0}
    first, second = summary = summarize(rows)
    assert (first["width"], first["slot_error"]) == (pytest.approx(3e-4), None)
    assert 1e-4 < first["intervals"]["width"][0] < 3e-4 < first["intervals"]["width"][1] < 5e-4
    assert second["comparison"]["metrics"]["width"]["difference"] == pytest.approx(6e-4)
    headline = tables.headline_table(summary)
    assert headline.header[6:] == ["success (%)", "width", "on the air (bytes/s per drone)"]
    assert headline.rows[0][4] == "3 (2 drone, 1 obstacle)"
    assert headline.rows[0][7].startswith("0.0003 [0.000")
    assert [(cells[4], cells[7], cells[8]) for cells in tables.comparison_table(summary).rows] == [
        ("success (seeds)", "McNemar, exact", "1"),
        ("width", "Wilcoxon signed-rank", "0.062"),  # 2 of the 32 patterns of signs are as one-sided
    ]
    stored = next(csv.DictReader(tables.episodes_csv(rows).splitlines()))
    assert (stored["width"], stored["slot_error"], stored["drone_contacts"]) == ("0.0001", "", "2")
    charts = results_of(rows).charts()
    assert [axes.get_xlabel() for axes in charts["s/overview"].axes] == ["success (%)", "width"]
    assert charts["s/traffic"].axes[0].get_ylabel() == "width"


def test_a_metric_takes_no_name_that_the_rows_need_and_is_finite():
    with pytest.warns(UserWarning, match="error is reported as task_error"):
        assert _storable({"error": np.float32(0.5), "width": np.nan}) == {"task_error": 0.5, "width": None}


def test_a_controller_keeps_its_colour_where_others_are_missing():
    flown = [("s", "a"), ("s", "b"), ("t", "b")]
    rows = [row(name, 0, scenario, {"loss": x}, slot_error=0.1) for scenario, name in flown for x in (0, 0.5)]
    charts = results_of(rows).charts()
    (a, b), (alone,) = ([bars[0].get_color() for bars in charts[f"{s}/loss"].axes[0].containers] for s in "st")
    assert a != b == alone == charts["t/overview"].axes[0].containers[0][0].get_color()
    assert charts["s/loss"]._repr_png_().startswith(b"\x89PNG")


def test_a_data_frame_has_a_column_for_each_swept_key():
    points = [{"loss": loss, "duration": 10} for loss in (0, 0.3)]
    rows = [row("a", seed, sweep=point, slot_error=point["loss"] + seed) for point in points for seed in range(3)]
    episodes = results_of(rows).to_dataframe()
    assert episodes.groupby("loss")["slot_error"].mean().to_dict() == pytest.approx({0: 1, 0.3: 1.3})
    assert (set(episodes["duration"]), set(episodes["duration_measured"])) == ({10}, {9})
    cells = results_of(rows).to_dataframe(summary=True)
    assert cells["loss"].tolist() == [0, 0.3]
    assert ((cells["slot_error_low"] < cells["slot_error"]) & (cells["slot_error"] < cells["slot_error_high"])).all()


def test_results_show_themselves_briefly_and_names_stay_text():
    results = results_of([row("<b>", seed, slot_error=0.1) for seed in range(200)])
    assert repr(results) == "<Results: 1 cells, 200 episodes>"
    page = results._repr_html_()
    assert "<td>&lt;b&gt;</td>" in page and "data:image/png" in page
