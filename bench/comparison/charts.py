"""The charts of a benchmark's summary. Importing this loads matplotlib."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flockopt.bench.comparison import curves
from flockopt.bench.comparison.statistics import Row, summarized_metrics
from flockopt.bench.comparison.tables import controller_label, has_values, sweep_label, traffic_metric
from flockopt.bench.flights.figures import Picture, plain, png
from flockopt.bench.flights.units import for_display, quantity, scores

__all__ = ["against", "overview", "png", "scenario_charts"]

_LEAST_ERROR = 1e-5  # m; where the logarithmic axes end
_LEAST_CURVE = 1e-7  # m; the rounding of a position in an observation
_LOGARITHMIC = ("slot_error", "estimate_error")
_TRAFFIC = ("bytes_per_second", "floats_per_second")
_MARKERS = "osD^vP*"  # seven, so that with ten colours no two of 70 controllers look alike
_LINES = ("-", "--", ":", "-.")
_MOST_PANELS = 4


class Chart(NamedTuple):
    name: str
    """For its file."""
    caption: str
    figure: Figure


class Standing(NamedTuple):
    label: str
    mean: float
    interval: Sequence[float]
    marked: bool


def controllers_of(entries: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(entry["controller"] for entry in entries))


def scenario_charts(summary: Sequence[Row], scenario: str, episodes: Sequence[Row] = ()) -> list[Chart]:
    """The charts of one scenario. A controller has the same colour and marker in those of every scenario."""
    order = controllers_of(summary)
    entries = [for_display(entry) for entry in summary if entry["scenario"] == scenario]
    filtered = any(entry["safety"] for entry in entries)
    chosen = [entry for entry in entries if entry["safety"] == filtered]
    charts = [Chart("overview", "Each controller, with and without the filter", overview(entries, order))]
    flown = [row for row in episodes if (row["scenario"], row["safety"]) == (scenario, filtered) and curves.KEY in row]
    if flown:
        caption = f"Errors against time, filter {'on' if filtered else 'off'}: medians and quartiles over the seeds"
        charts.append(Chart("time", caption, against_time(flown, order)))
    metric = _measures(chosen)[0]
    swept = {key: key for entry in chosen for key in entry["sweep"]}
    for key, name in (*swept.items(), (traffic_metric(entries), "traffic")):
        caption = f"{quantity(metric).name} against {name}, filter {'on' if filtered else 'off'}"
        charts.append(Chart(name, caption[0].upper() + caption[1:], against(chosen, key, metric, order)))
    return charts


def _measures(entries: Sequence[Row]) -> list[str]:
    """What the entries' task is judged by, the most telling first, and success last."""
    own = scores(summarized_metrics(entries))
    return [name for name in ("slot_error", *own, "success_rate") if has_values(entries, name)]


def _style(controller: str, order: Sequence[str]) -> dict[str, Any]:
    k = order.index(controller)
    return {"color": colormaps["tab10"](k % 10), "marker": _MARKERS[k % len(_MARKERS)]}


def _bars(entries: Sequence[Row], metric: str) -> tuple[list[float], list[list[float]]]:
    """Values in display units, and their distances to the ends of the intervals."""
    factor = quantity(metric).factor
    floor = _LEAST_ERROR if metric in _LOGARITHMIC else -math.inf
    values: list[float] = []
    below: list[float] = []
    above: list[float] = []
    for entry in entries:
        value = math.nan if entry.get(metric) is None else max(entry[metric], floor)
        low, high = entry["intervals"].get(metric) or (value, value)
        values.append(factor * value)
        below.append(factor * max(value - max(low, floor), 0.0))
        above.append(factor * max(high - value, 0.0))
    return values, [below, above]


def _label_axis(axes: Any, axis: str, metric: str, entries: Sequence[Row]) -> None:
    axes.set(**{f"{axis}label": plain(quantity(metric).heading)})
    if metric in _LOGARITHMIC and has_values(entries, metric):
        axes.set(**{f"{axis}scale": "log"})
    if metric == "success_rate":
        axes.set(**{f"{axis}lim": (-4, 104)})


def overview(entries: Sequence[Row], order: Sequence[str] | None = None) -> Figure:
    """Success, and the slot error or the task's metrics, of each controller. `order` lists those that have colours."""
    entries = list(map(for_display, entries))
    order = order or controllers_of(entries)
    labels = [f"{controller_label(entry)} {sweep_label(entry['sweep'])}".strip() for entry in entries]
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    metrics = ["success_rate", *_measures(entries)[:-1]][:_MOST_PANELS]
    figure = Picture(10, min(1.3 + 0.3 * len(places), 60))
    panels = figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
    for axes, metric in zip(panels, metrics, strict=True):
        for entry, label in zip(entries, labels, strict=True):
            values, spread = _bars([entry], metric)
            place = places[label] + (-0.13 if entry["safety"] else 0.13)
            fill = {} if entry["safety"] else {"markerfacecolor": "white"}
            axes.errorbar(values, [place], xerr=spread, **_style(entry["controller"], order), **fill)
        _label_axis(axes, "x", metric, entries)
        axes.grid(axis="x", alpha=0.3)
    panels[0].set(ylim=(len(places) - 0.5, -0.5), yticks=range(len(places)), yticklabels=list(map(plain, places)))
    legend = [
        Line2D([], [], linestyle="", marker="o", color="0.3", markerfacecolor=fill, label=label)
        for safety, fill, label in ((True, "0.3", "filter on"), (False, "white", "filter off"))
        if any(entry["safety"] == safety for entry in entries)
    ]
    figure.legend(handles=legend, loc="outside upper right", ncols=2, frameon=False)
    return figure


def against(entries: Sequence[Row], key: str, metric: str = "slot_error", order: Sequence[str] | None = None) -> Figure:
    """A metric against a swept setting, or against traffic for `"bytes_per_second"`: a line for each controller."""
    order = order or controllers_of(entries)
    figure = Picture(9, 4.6)
    axes: Any = figure.subplots()
    lines = _lines(entries, key, metric)
    variants = list(dict.fromkeys(others for _, others in lines))
    for (controller, others), line in lines.items():
        style = {
            "label": plain(f"{controller_label(line[0])} {others}".strip()),
            "linewidth": 1,
            **_style(controller, order),
        }
        style["linestyle"] = _LINES[variants.index(others) % len(_LINES)]
        if key not in _TRAFFIC and key not in line[0]["sweep"]:  # the setting does not change this controller
            axes.axhline(_bars(line, metric)[0][0], **style | {"marker": ""})
            continue
        x = [entry[key] if key in _TRAFFIC else entry["sweep"][key] for entry in line]
        axes.errorbar(
            [value if isinstance(value, Real) else plain(str(value)) for value in x],
            *_bars(line, metric),
            markersize=5,
            **style,
        )
    _label_axis(axes, "y", metric, entries)
    axes.set(xlabel=quantity(key).heading if key in _TRAFFIC else plain(key))
    if key in _TRAFFIC:
        axes.set_xscale("symlog", linthresh=100, linscale=0.3)
        axes.set_xlim(left=-30)
    axes.grid(alpha=0.3)
    if lines:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure


def against_time(episodes: Sequence[Row], order: Sequence[str]) -> Figure:
    """A panel for each error that some controller has, with a line for each cell."""
    cells: dict[tuple[str, str], list[Row]] = {}
    for row in episodes:
        cells.setdefault((row["controller"], sweep_label(row["sweep"])), []).append(row)
    names = [name for name in curves.CHARTED if any(name in row[curves.KEY] for row in episodes)]
    figure = Picture(4 + 3 * len(names), 4.2)
    legend = {}
    for axes, name in zip(figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True):
        for (controller, point), rows in cells.items():
            if found := curves.quartiles(rows, name):
                time, (low, median, high) = found[0], quantity(name).factor * found[1].clip(_LEAST_CURVE)
                variant = [other for own, other in cells if own == controller].index(point)
                style = _style(controller, order) | {"linestyle": _LINES[variant % len(_LINES)]}
                label = plain(f"{controller_label(rows[0])} {point}".strip())
                (legend[label],) = axes.plot(time, median, linewidth=1, markersize=4, markevery=0.2, **style)
                axes.fill_between(time, low, high, color=style["color"], alpha=0.15, linewidth=0)
        axes.set(xlabel="time (s)", title=plain(quantity(name).heading), yscale="log")
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), legend, loc="outside right upper", frameon=False, fontsize="small")
    return figure


def rankings(panels: Mapping[tuple[str, str], Sequence[Standing]]) -> Figure:
    """A panel of means and intervals for each title and metric, in the given order."""
    columns = min(len(panels), _MOST_PANELS)
    rows = math.ceil(len(panels) / columns)
    figure = Picture(0.6 + 3.2 * columns, rows * (1.1 + 0.22 * max(map(len, panels.values()))))
    for k, ((title, metric), standings) in enumerate(panels.items()):
        axes: Any = figure.add_subplot(rows, columns, k + 1)
        entries = [{metric: each.mean, "intervals": {metric: each.interval}} for each in standings]
        for place, (each, entry) in enumerate(zip(standings, entries, strict=True)):
            values, spread = _bars([entry], metric)
            axes.errorbar(values, [place], xerr=spread, marker="o", markersize=4, color="C3" if each.marked else "C0")
        _label_axis(axes, "x", metric, entries)
        if max(each.mean for each in standings) < 10 * min(each.mean for each in standings):
            axes.set_xscale("linear")  # a logarithmic axis of under a decade crowds its labels
        labels = [plain(each.label) for each in standings]
        axes.set(title=plain(title), ylim=(len(labels) - 0.5, -0.5), yticks=range(len(labels)), yticklabels=labels)
        axes.grid(axis="x", alpha=0.3)
    return figure


def _lines(entries: Sequence[Row], key: str, metric: str) -> dict[tuple[str, str], list[Row]]:
    """The entries of each line, under its controller and the values of the other swept settings."""
    entries = [entry for entry in entries if entry.get(metric) is not None]
    if key in _TRAFFIC:
        entries = sorted((entry for entry in entries if entry[key] is not None), key=lambda entry: entry[key])
    lines: dict[tuple[str, str], list[Row]] = {}
    for entry in entries:
        others = {} if key in _TRAFFIC else {name: value for name, value in entry["sweep"].items() if name != key}
        lines.setdefault((entry["controller"], sweep_label(others)), []).append(entry)
    return lines
