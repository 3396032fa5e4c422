"""What a benchmark found."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from flockopt.bench.comparison import curves, tables
from flockopt.bench.comparison.statistics import LABELS, Row, summarize
from flockopt.bench.comparison.store import read_folder
from flockopt.bench.flights.notebook import html_image, html_paragraph, html_table
from flockopt.errors import missing_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MOST_OVERVIEWS = 6  # in a notebook's cell


@dataclass(frozen=True, repr=False)
class Results:
    """What a benchmark found. docs/benchmarks.md defines the metrics."""

    episodes: list[Row]
    """Each episode's scenario, sweep point, controller, filter, planner and seed, with its metrics or its error."""
    summary: list[Row]
    """The rates, means and intervals of each cell."""
    refused: list[str]
    """The pairings that make no sense, each with its reason."""
    reused: int = 0
    """How many of the episodes were read from the folder, and not flown by this call."""

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """What a benchmark has stored in `folder`. This flies nothing, writes nothing and needs none of your code."""
        stored = read_folder(Path(folder))
        rows = stored.rows()
        results = cls(rows, summarize(rows), stored.settings["refused"], len(rows))
        if len(rows) < stored.size:
            warnings.warn(f"{folder} is unfinished: it holds {len(rows)} of {stored.size} episodes", stacklevel=2)
        if results.errors:
            warnings.warn(errors_note(results), stacklevel=2)
        return results

    @property
    def errors(self) -> list[Row]:
        """The episodes that raised an error, or whose process died. They count as failures."""
        return [row for row in self.episodes if "error" in row]

    def to_dataframe(self, summary: bool = False) -> "DataFrame":
        """A row for each episode, or with `summary` for each cell, and a column for each swept key.

        An interval becomes the columns `<metric>_low` and `<metric>_high`. A column that has the name of
        a swept key, as `duration` may, becomes `<name>_measured`.
        """
        try:
            import pandas
        except ModuleNotFoundError as error:
            raise missing_extra("a DataFrame", "tables") from error
        rows = map(_flat_entry, self.summary) if summary else ({"success": False} | row for row in self.episodes)
        return pandas.DataFrame([_with_swept_keys(row) for row in rows])

    def charts(self) -> dict[str, "Figure"]:
        """The report's charts as matplotlib figures, under names such as `"open/overview"` and `"open/loss"`."""
        from flockopt.bench.comparison.charts import scenario_charts

        return {
            f"{scenario}/{chart.name}": chart.figure
            for scenario in self._scenarios()
            for chart in scenario_charts(self.summary, scenario, self.episodes)
        }

    def __repr__(self) -> str:
        raised = f", of which {len(self.errors)} raised an error" if self.errors else ""
        return f"<Results: {len(self.summary)} cells, {len(self.episodes)} episodes{raised}>"

    def _repr_html_(self) -> str:
        from flockopt.bench.comparison.charts import controllers_of, overview
        from flockopt.bench.flights.figures import data_url

        parts = [html_paragraph("Means, with 95% intervals"), html_table(*tables.headline_table(self.summary))]
        if self.errors:
            parts.append(html_paragraph(errors_note(self)))
        parts += [html_paragraph(f"Left out of {reason}") for reason in self.refused]
        for scenario in self._scenarios()[:_MOST_OVERVIEWS]:
            entries = [entry for entry in self.summary if entry["scenario"] == scenario]
            image = data_url(overview(entries, controllers_of(self.summary)))
            parts += [html_paragraph(scenario), html_image(image, f"overview of {scenario}")]
        return "".join(parts)

    def _scenarios(self) -> list[str]:
        return list(dict.fromkeys(entry["scenario"] for entry in self.summary))


def errors_note(results: Results) -> str:
    first = results.errors[0]
    return (
        f"{len(results.errors)} of {len(results.episodes)} episodes raised an error and count as failures. "
        f"The first, of {first['controller']} in {first['scenario']} with seed {first['seed']}: {first['error']}"
    )


def _flat_entry(entry: Row) -> Row:
    flat = {key: value for key, value in entry.items() if key not in ("intervals", "comparison")}
    flat["failures"] = tables.failures_label(entry) if entry["failures"] else ""
    for name, interval in entry["intervals"].items():
        flat[f"{name}_low"], flat[f"{name}_high"] = interval or (None, None)
    return flat


def _with_swept_keys(row: Row) -> dict[str, Any]:
    swept = row["sweep"]
    rest = {key: row[key] for key in (*LABELS, *(["seed"] if "seed" in row else []))} | row
    renamed = {
        f"{key}_measured" if key in swept else key: value
        for key, value in rest.items()
        if key not in ("sweep", curves.KEY)
    }
    return {"scenario": row["scenario"], **swept, **renamed}
