"""What a table of results should say beside each controller.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Iterable
from typing import cast

from flockopt.controllers.assembly.registry import find_controller
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.errors import PairingError
from flockopt.team import Team

__all__ = ["controller_notes"]


def controller_notes(names: Iterable[str], team: Team, obstacles: bool) -> dict[str, str]:
    """For each listed controller that needs one, a note on what it really flies for `team` on default gains.

    A note names a form that is not the paper's, the parts of the problem that the method is not given, and
    the other controllers that are the same computation there. `obstacles` is whether the scenario has any.
    """
    flown: dict[str, Optimizer] = {}
    for name in names:
        kind, preset = find_controller(name, team.problem)
        try:
            if issubclass(kind, Optimizer):
                flown[name] = cast(Optimizer, kind.build(team, **preset))
        except PairingError:
            continue
    keys = {name: controller.computation(obstacles) for name, controller in flown.items()}
    notes = {}
    for name, controller in flown.items():
        twins = [other for other in flown if other != name and keys[other] == keys[name]]
        parts = [controller.note, f"the same computation as {', '.join(twins)}" if twins else ""]
        notes[name] = "; ".join(filter(None, parts))
    return {name: note for name, note in notes.items() if note}
