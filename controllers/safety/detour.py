"""Breaking deadlocks: a blocked drone turns its wish until it gets round.

The turn only chooses among safe commands, so nothing here bears on safety.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.limits import Law, Limits
from flockopt.kernel import ZERO, Vec, add, clamp, cross, dot, inlined, norm, scale, sub

ANGLE, SIDE, SETTLED, WEDGED, PACING = MEMORY = range(5)  # a drone's row of memory
_TURN_RATE = 3.0  # rad/s; it turns back at half of this
_MOST_TURN = 2.7  # rad; well past a right angle, to back out of a notch
_NUDGE = 0.4  # rad; enough to slip off one round obstacle, too little to orbit one that covers the goal
_BLOCKED = 0.4  # share of the wished speed below which a drone turns further
_IDLE = 0.02  # m/s; a smaller wish is not worth a detour
_OVERTAKE = 0.4  # m/s; a drone that wants this much more than the one in its way goes round it,
_IN_STEP, _PATIENCE = 0.06, 0.25  # once it has matched that one's velocity within this (m/s), for this long (s)


@inlined
def rightwards(wish: Vec) -> Vec:
    """At right angles to `wish`, of the same length, and opposite for opposite wishes."""
    steep = abs(wish[2]) > 0.95 * norm(wish)
    right = cross(wish, (1.0, 0.0, 0.0) if steep else (0.0, 0.0, 1.0))
    return scale(right, norm(wish) / max(norm(right), 1e-12))


@inlined
def steer(law: Law, limits: Limits, count: int, wish: Vec, blocker: Vec, side: float, lone: bool, memory: Array) -> Vec:
    """The safe command nearest to the turned wish.

    `blocker` is the velocity of the drone most in the way: in a moving formation, being stuck
    means keeping pace with it. Drones are passed on the right. An obstacle in the way sets `side` to
    its nearer end, which holds while it is `SETTLED`. `lone` says that a round obstacle is all
    that is in the way.
    """
    angle = memory[ANGLE]
    if angle == 0 or (side and not memory[SETTLED]):
        memory[SIDE], memory[SETTLED] = side or 1.0, side != 0
    behind = not side and dot(blocker, wish) > 0 and norm(sub(wish, blocker)) > _OVERTAKE
    frame = blocker if behind and memory[PACING] > _PATIENCE else ZERO
    wish = sub(wish, frame)
    turned = add(scale(wish, math.cos(angle)), rightwards(wish), math.sin(angle) * memory[SIDE])
    command = nearest(limits.normal, limits.used, count, add(frame, turned), law.top_speed)[1]
    blocked = dot(sub(command, frame), turned) < _BLOCKED**2 * dot(wish, wish) and norm(wish) > _IDLE
    pacing = behind and norm(sub(command, blocker)) < _IN_STEP
    if pacing or angle == 0:
        memory[PACING] = clamp(memory[PACING] + (law.dt if pacing else -law.dt), 0.0, 2 * _PATIENCE)
    memory[WEDGED] = angle > 0 and (memory[WEDGED] or (blocked and not lone))
    if angle >= _NUDGE and not memory[WEDGED]:
        blocked = False
    memory[ANGLE] = clamp(angle + (_TURN_RATE if blocked else -_TURN_RATE / 2) * law.dt, 0.0, _MOST_TURN)
    return command
