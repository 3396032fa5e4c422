"""The suite's results: those that ship with the package, and a user's beside them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from flockopt import assets
from flockopt.bench._versions import versions
from flockopt.bench.comparison.statistics import Row, mean_interval, rate_interval, score_of
from flockopt.bench.comparison.tables import TextTable, with_interval
from flockopt.bench.flights.notebook import html_paragraph, html_table
from flockopt.bench.flights.units import quantity
from flockopt.bench.suite.definition import NUMBER, QUICK_SEEDS, SCENARIOS, SEEDS, SuiteScenario, select
from flockopt.errors import InputError
from flockopt.files import check_format, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
STORED = assets.ROOT / "leaderboard" / f"suite-{NUMBER}.json"
_BY_SEED = ("scores", "contacts", "bytes_per_second")


@dataclass(frozen=True)
class LeaderboardEntry:
    """One controller in one scenario. The lists have a value for each seed."""

    scenario: str
    controller: str
    scores: list[float]
    contacts: list[bool]
    bytes_per_second: list[int | None]
    gains: dict[str, Any]
    """Those that differ from the controller's defaults."""
    hybrid: bool
    version: str
    """Of flockopt, when it was flown."""
    yours: bool = False

    @classmethod
    def of(cls, scenario: SuiteScenario, episodes: Sequence[Row], gains: dict[str, Any]) -> Self:
        return cls(
            scenario=scenario.name,
            controller=episodes[0]["controller"],
            scores=[
                float(f"{score_of(row, scenario.metric, scenario.maximize, scenario.worst):.5g}") for row in episodes
            ],
            contacts=[bool(row.get("collisions")) for row in episodes],
            bytes_per_second=[None if "error" in row else round(row["bytes_per_second"]) for row in episodes],
            gains=gains,
            hybrid="hybrid" in episodes[0],
            version=versions()["flockopt"],
            yours=True,
        )

    @property
    def label(self) -> str:
        return self.controller + " (hybrid)" * self.hybrid + " (yours)" * self.yours

    @property
    def mean(self) -> float:
        return float(np.mean(self.scores))

    @cached_property
    def interval(self) -> list[float]:
        """Of the mean, at 95%: exact for a success rate, and otherwise by the bootstrap."""
        if SCENARIOS[self.scenario].metric == "success":
            return rate_interval(round(sum(self.scores)), len(self.scores))
        return mean_interval(self.scores) or [self.mean, self.mean]

    @property
    def traffic(self) -> float | None:
        """Mean bytes a second."""
        counted = [value for value in self.bytes_per_second if value is not None]
        return float(np.mean(counted)) if counted else None

    def beats(self, other: Self) -> bool:
        """Whether it is better, and the two intervals do not overlap."""
        higher, lower = (self, other) if SCENARIOS[self.scenario].maximize else (other, self)
        return higher.interval[0] > lower.interval[1]


@dataclass(frozen=True, repr=False)
class Leaderboard:
    """Controllers' scores in the suite, all on the same seeds. `Leaderboard.load()` has the stored ones."""

    entries: list[LeaderboardEntry]
    """Each has its `scenario`, `controller` and `gains`, its `scores` by seed, and their `mean` and `interval`."""
    seeds: range = SEEDS
    refused: list[str] = field(default_factory=list)
    """The pairings that make no sense, each with its reason."""

    @classmethod
    def load(cls, path: str | Path = STORED) -> Self:
        """The results that ship with flockopt, or a leaderboard.json, or the one in a folder."""
        path = Path(path) / "leaderboard.json" if Path(path).is_dir() else Path(path)
        try:
            stored = dict(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cannot read the leaderboard in {path}: {error}") from error
        check_format(path, stored.get("format"), FORMAT)
        if stored.get("suite") != NUMBER:
            raise InputError(f"{path} holds no results of suite {NUMBER}")
        try:
            first, last = stored["seeds"]
            board = cls([LeaderboardEntry(**each) for each in stored["entries"]], range(first, last + 1))
            for entry in board.entries:
                if entry.scenario not in SCENARIOS or len(entry.scores) != len(board.seeds):
                    raise ValueError(f"the entry of {entry.controller} in {entry.scenario} does not fit the suite")
            return replace(board, refused=list(stored["refused"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from error

    def save(self, path: str | Path) -> None:
        """As JSON, with a line for each entry."""
        head = {"format": FORMAT, "suite": NUMBER, "seeds": [self.seeds[0], self.seeds[-1]], "refused": self.refused}
        lines = ",\n".join(json.dumps(asdict(entry)) for entry in self.entries)
        write_text(path, f'{json.dumps(head)[:-1]}, "entries": [\n{lines}\n]}}\n')

    def part(self, scenarios: Sequence[str] | None = None, quick: bool = False) -> Self:
        """The entries of these scenarios, and with `quick` on the seeds of the quick form alone."""
        names = {each.name for each in select(scenarios)}
        seeds = len(QUICK_SEEDS if quick else self.seeds)
        entries = [
            replace(entry, **{key: getattr(entry, key)[:seeds] for key in _BY_SEED})
            for entry in self.entries
            if entry.scenario in names
        ]
        return replace(self, entries=entries, seeds=self.seeds[:seeds])

    def ranking(self, scenario: str) -> list[LeaderboardEntry]:
        """The scenario's entries, with the best mean first."""
        entries = [entry for entry in self.entries if entry.scenario == scenario]
        return sorted(entries, key=lambda entry: entry.mean, reverse=SCENARIOS[scenario].maximize)

    def rank(self, entry: LeaderboardEntry) -> int:
        """One more than the number of entries that beat it beyond the intervals."""
        return 1 + sum(other.beats(entry) for other in self.ranking(entry.scenario))

    def summary(self) -> list[dict[str, Any]]:
        """A plain dict for each entry, in the order of the rankings."""
        return [
            {
                **{key: getattr(entry, key) for key in ("scenario", "controller", "yours", "hybrid", "gains")},
                "metric": SCENARIOS[name].metric,
                "rank": self.rank(entry),
                "score": entry.mean,
                "interval": entry.interval,
                "episodes": len(entry.scores),
                "contacts": sum(entry.contacts),
                "bytes_per_second": entry.traffic,
            }
            for name in SCENARIOS
            for entry in self.ranking(name)
        ]

    def tables(self) -> dict[str, TextTable]:
        """A table of text for each scenario, under its title."""
        return {self._title(name): self._table(name) for name in SCENARIOS if self.ranking(name)}

    def chart(self) -> "Figure":
        """A matplotlib figure, with a panel of means and intervals for each scenario."""
        from flockopt.bench.comparison.charts import Standing, rankings

        return rankings(
            {
                (name, shown_metric(name)): [Standing(e.label, e.mean, e.interval, e.yours) for e in entries]
                for name in SCENARIOS
                if (entries := self.ranking(name))
            }
        )

    def _title(self, name: str) -> str:
        return f"{SCENARIOS[name].source}, {len(self.seeds)} seeds: means, with 95% intervals"

    def _table(self, name: str) -> TextTable:
        metric = shown_metric(name)
        rows = [
            [
                str(self.rank(entry)),
                entry.label,
                with_interval(metric, entry.mean, entry.interval),
                str(sum(entry.contacts)),
                "-" if entry.traffic is None else f"{entry.traffic:.0f}",
            ]
            for entry in self.ranking(name)
        ]
        return TextTable(["rank", "controller", quantity(metric).heading, "flights with contact", "bytes/s"], rows)

    def __repr__(self) -> str:
        return f"<Leaderboard of suite {NUMBER}: {len(self.entries)} entries on {len(self.seeds)} seeds>"

    def _repr_html_(self) -> str:
        return "".join(html_paragraph(title) + html_table(*table) for title, table in self.tables().items())


def shown_metric(scenario: str) -> str:
    """What tables call the mean of a scenario's metric."""
    metric = SCENARIOS[scenario].metric
    return {"success": "success_rate", "arrived": "arrival_rate"}.get(metric, metric)
