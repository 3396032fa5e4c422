"""Loosening limits that no command can meet together."""

from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.records import HalfSpaces
from flockopt.kernel import ZERO, inlined

_BISECTIONS = 10


@inlined
def _loosen(spaces: HalfSpaces, count: int, slack: float, keep_hard: bool, speed: float) -> bool:
    """Put limits loosened by `slack` in force, and say whether any command meets them."""
    for k in range(count):
        spaces.bound[k] = min(spaces.soft[k] + slack, spaces.hard[k]) if keep_hard else spaces.hard[k] + slack
    return nearest(spaces.normal, spaces.bound, count, ZERO, speed)[0]


@inlined
def relax(spaces: HalfSpaces, count: int, speed: float) -> float:
    """Loosen the limits as little as possible, the soft ones first. Returns by how much the hard ones gave way."""
    if _loosen(spaces, count, 0.0, True, speed):
        return 0.0
    keep_hard = _loosen(spaces, count, 0.0, False, speed)
    low = high = 0.0
    for k in range(count):
        high = max(high, spaces.hard[k] - spaces.soft[k] if keep_hard else -spaces.hard[k])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _loosen(spaces, count, middle, keep_hard, speed):
            high = middle
        else:
            low = middle
    _loosen(spaces, count, high + 1e-6, keep_hard, speed)
    return 0.0 if keep_hard else high
