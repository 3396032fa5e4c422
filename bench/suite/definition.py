"""Suite 1: its scenarios, how each is scored, its seeds and its budget for tuning.

A released suite never changes. One that should gets the next number.
"""

from collections.abc import Sequence
from typing import NamedTuple

from flockopt.errors import InputError, plain_name, unknown

NUMBER = 1
SEEDS = range(6000, 6032)
QUICK_SEEDS = SEEDS[:8]
TUNING_SEEDS = 8


class SuiteScenario(NamedTuple):
    name: str
    metric: str
    maximize: bool
    worst: float
    """No flight scores worse. It is the score of one that has a contact, raises, or has no value."""
    safety: bool = True
    """Whether the controllers get the planner and the filter."""
    trials: int = 5
    """How many sets of gains each controller may try, its defaults included."""

    @property
    def source(self) -> str:
        """The name under which every command loads it."""
        return f"suite-{NUMBER}/{self.name}"


SCENARIOS = {
    each.name: each
    for each in (
        SuiteScenario("picket", "slot_error", maximize=False, worst=1.0, trials=9),
        SuiteScenario("squeeze", "success", maximize=True, worst=0.0, safety=False),
        SuiteScenario("tether", "slot_error", maximize=False, worst=2.0, trials=9),
        SuiteScenario("scarce", "coverage", maximize=True, worst=0.0),
        SuiteScenario("matching", "arrived", maximize=True, worst=0.0),
        SuiteScenario("lookout", "coverage", maximize=True, worst=0.0),
        SuiteScenario("house", "settling_time", maximize=False, worst=20.0),
    )
}


def select(names: Sequence[str] | None) -> list[SuiteScenario]:
    """The named scenarios in the suite's order, or all."""
    if names is None:
        return list(SCENARIOS.values())
    if isinstance(names, str) or not names:
        raise InputError(f"scenarios takes a list of some of the suite's: {', '.join(SCENARIOS)}")
    asked = {plain_name(name).removeprefix(f"suite-{NUMBER}/") for name in names}
    if strange := sorted(asked - SCENARIOS.keys()):
        raise InputError(unknown("scenario of the suite", strange[0], SCENARIOS))
    return [each for name, each in SCENARIOS.items() if name in asked]
