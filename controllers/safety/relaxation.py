"""Loosening limits that no command can meet together, in order of priority.

The soft limits give way first, then those of moving obstacles. Those of walls and other drones give way only
where they conflict among themselves.
"""

from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.records import HalfSpaces
from flockopt.kernel import ZERO, inlined, subroutine

_BISECTIONS = 10


@subroutine
def _loosen(spaces: HalfSpaces, first: int, count: int, slack: float, keep_hard: bool, speed: float) -> bool:
    """Put the limits from `first` on in force, loosened by `slack`, and say whether any command meets all `count`."""
    for k in range(first, count):
        spaces.bound[k] = min(spaces.soft[k] + slack, spaces.hard[k]) if keep_hard else spaces.hard[k] + slack
    return nearest(spaces.normal, spaces.bound, count, ZERO, speed)[0]


@subroutine
def _least_slack(spaces: HalfSpaces, first: int, count: int, keep_hard: bool, speed: float) -> float:
    """Loosen the limits from `first` on alike, as little as will do, and return by how much."""
    low = high = 0.0
    for k in range(first, count):
        high = max(high, spaces.hard[k] - spaces.soft[k] if keep_hard else -spaces.hard[k])
    if first:  # the earlier limits may rule out standing still
        high += speed
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _loosen(spaces, first, count, middle, keep_hard, speed):
            high = middle
        else:
            low = middle
    _loosen(spaces, first, count, high + 1e-6, keep_hard, speed)
    return high


@inlined
def relax(spaces: HalfSpaces, fixed: int, count: int, speed: float) -> float:
    """Put the limits in force, and return by how much a hard one gave way. Those after `fixed` are of movers."""
    if _loosen(spaces, 0, count, 0.0, True, speed):
        return 0.0
    if _loosen(spaces, 0, count, 0.0, False, speed):
        _least_slack(spaces, 0, count, True, speed)
        return 0.0
    slack = 0.0
    if not _loosen(spaces, 0, fixed, 0.0, False, speed):
        slack = _least_slack(spaces, 0, fixed, False, speed)
    if not _loosen(spaces, fixed, count, 0.0, False, speed):
        slack = max(slack, _least_slack(spaces, fixed, count, False, speed))
    return slack
