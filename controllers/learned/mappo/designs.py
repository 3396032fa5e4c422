"""Which design of `mappo` a task gets.

Internal: `bench` may use the names in `__all__`.
"""

from collections.abc import Sequence
from dataclasses import replace

from flockopt.controllers.learned.layout import ACTION_REPEAT, SHARED_TARGETS, RowLayout
from flockopt.controllers.learned.mappo.choosing import ChoosingDesign
from flockopt.controllers.learned.mappo.design import Design
from flockopt.controllers.learned.mappo.steering import SteeringDesign
from flockopt.team import Team

__all__ = ["design_for", "mappo_layout"]

_CHOICE_REPEAT = 24  # control steps
_MOST_CHOSEN_AMONG = 24  # the nearest targets, and the nearest drones. The network's cost is their product
_ANONYMOUS_TARGETS = 8


def mappo_layout(teams: Sequence[Team]) -> RowLayout:
    """It reads no beacons, and where it chooses a pose no keys of sensors."""
    if teams[0].problem in SHARED_TARGETS:
        return replace(RowLayout.of(teams, _CHOICE_REPEAT), keys=(), camera=teams[0].camera is not None)
    return replace(RowLayout.of(teams, ACTION_REPEAT), links=False)


def design_for(layout: RowLayout, teams: Sequence[Team] = ()) -> Design:
    """With room for the largest of the teams."""
    drones = max((team.num_drones for team in teams), default=1)
    if layout.problem not in SHARED_TARGETS:
        return SteeringDesign(layout, drones, 0)
    targets = max((_ANONYMOUS_TARGETS if team.anonymous else team.num_targets for team in teams), default=1)
    return ChoosingDesign(layout, min(drones, _MOST_CHOSEN_AMONG), min(max(targets, 1), _MOST_CHOSEN_AMONG))
