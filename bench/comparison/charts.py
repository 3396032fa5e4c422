"""The charts of a benchmark's summary."""

import io
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from flockopt.bench.comparison.statistics import Row
from flockopt.bench.comparison.tables import COLUMNS, sweep_label

_LEAST_ERROR = 1e-5  # m; where the logarithmic axes end
_MARKERS = "osD^vP*X"


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def png(figure: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _plain(name: str) -> str:
    """Text that matplotlib neither parses as mathematics nor hides from a legend."""
    name = name if len(name) <= 40 else "..." + name[-37:]
    return "\u200b" * name.startswith("_") + name.replace("$", r"\$")


def _bars(entries: Sequence[Row], metric: str) -> tuple[list[float], list[list[float]]]:
    """Values in display units, and their distances to the ends of the intervals."""
    factor, floor = COLUMNS[metric][1], _LEAST_ERROR if metric.endswith("error") else 0.0
    values, below, above = [], [], []
    for entry in entries:
        value = math.nan if entry[metric] is None else max(entry[metric], floor)
        low, high = entry["intervals"][metric] or (value, value)
        values.append(factor * value)
        below.append(factor * max(value - max(low, floor), 0.0))
        above.append(factor * max(high - value, 0.0))
    return values, [below, above]


def _logarithmic(axes: Any, axis: str, entries: Sequence[Row]) -> None:
    if any(entry["slot_error"] is not None for entry in entries):
        axes.set(**{f"{axis}scale": "log"})


def overview(entries: Sequence[Row]) -> Any:
    """Success and slot error of each controller, with and without the filter."""
    label = {id(e): _plain(f"{e['controller']} {sweep_label(e['sweep'])}".strip()) for e in entries}
    names = list(dict.fromkeys((e["controller"], sweep_label(e["sweep"]), label[id(e)]) for e in entries))
    figure = _figure(10, min(1.3 + 0.3 * len(names), 60))
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, metric in ((left, "success_rate"), (right, "slot_error")):
        for safety, shift, color in ((True, -0.13, "tab:blue"), (False, 0.13, "tab:orange")):
            if chosen := [entry for entry in entries if entry["safety"] == safety]:
                values, spread = _bars(chosen, metric)
                places = [names.index((e["controller"], sweep_label(e["sweep"]), label[id(e)])) + shift for e in chosen]
                axes.errorbar(
                    values, places, xerr=spread, fmt="o", color=color, label=f"filter {'on' if safety else 'off'}"
                )
        axes.set(xlabel=COLUMNS[metric][0])
        axes.grid(axis="x", alpha=0.3)
    left.set(
        xlim=(-4, 104), ylim=(len(names) - 0.5, -0.5), yticks=range(len(names)), yticklabels=[name[2] for name in names]
    )
    _logarithmic(right, "x", entries)
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def against(entries: Sequence[Row], key: str) -> Any:
    """Slot error against a swept setting, or against traffic for `"floats_per_second"`: a line a controller."""
    from matplotlib import colormaps

    figure, traffic = _figure(9, 4.6), key == "floats_per_second"
    axes, lines = figure.subplots(), dict[str, list[Row]]()
    for entry in entries:
        others = {} if traffic else {name: value for name, value in entry["sweep"].items() if name != key}
        if entry["slot_error"] is not None:
            lines.setdefault(f"{entry['controller']} {sweep_label(others)}".strip(), []).append(entry)
    for k, (name, line) in enumerate(lines.items()):
        x = [entry[key] if traffic else entry["sweep"][key] for entry in line]
        values, spread = _bars(line, "slot_error")
        style = {"marker": _MARKERS[k % 8], "color": colormaps["tab10"](k % 10), "linestyle": "--" if k >= 10 else "-"}
        axes.errorbar(
            [v if isinstance(v, Real) else _plain(str(v)) for v in x],
            values,
            spread,
            label=_plain(name),
            markersize=5,
            linewidth=1,
            **style,
        )
    axes.set(xlabel="floats sent per drone per second" if traffic else _plain(key), ylabel=COLUMNS["slot_error"][0])
    _logarithmic(axes, "y", entries)
    if traffic:
        axes.set_xscale("symlog", linthresh=100, linscale=0.3)
        axes.set_xlim(left=-30)
    axes.grid(alpha=0.3)
    if lines:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return figure
