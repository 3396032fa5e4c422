"""Claims: the stretch of its route that a drone asks the others to keep off, and who ranks above whom."""

import math

from flockopt.arrays import Array
from flockopt.controllers.navigation.free_space import nearest_on_segment
from flockopt.controllers.navigation.records import Record, Settings
from flockopt.kernel import ZERO, Vec, dot, inlined, load, norm, scale, sub, subroutine

SLACK = 0.03  # m; what a claim adds to the least spacing


@inlined
def outranks(a: Record, b: Record) -> bool:
    """The longer away from its goal goes first, then the nearer to it.

    Whoever goes first gets nearer still and whoever backs out gets farther, so a decision stands, and
    a file of drones keeps the way until its last has passed.
    """
    if a.leader == b.leader:
        return a.chain < b.chain or (a.chain == b.chain and a.drone < b.drone)
    if a.since != b.since:
        return a.since < b.since
    return a.remaining < b.remaining or (a.remaining == b.remaining and a.leader < b.leader)


@subroutine
def locate(claim: Record, point: Vec) -> tuple[float, float, Vec]:
    """The distance from a point to the claimed stretch, how far the claimant is from there, and its direction there.

    What lies behind the stretch is infinitely far.
    """
    least, at, heading, flown = math.inf, 0.0, ZERO, 0.0
    for k in range(int(claim.count) - 1):
        a, b = load(claim.points[k]), load(claim.points[k + 1])
        distance, along = nearest_on_segment(a, b, point)
        length = norm(sub(b, a))
        if distance < least and length > 1e-6:
            least, at, heading = distance, flown + along, scale(sub(b, a), 1 / length)
        flown += length
    return (least if at > claim.begin else math.inf), at, heading


@subroutine
def judge(settings: Settings, claims: Array, point: Vec, heading: Vec, way: float, extra: float) -> tuple[int, int]:
    """Of `claims` widened by `extra`: the first that covers a point, and the first that forbids flying there.

    Either is -1 for none. A drone that has `way` metres to fly there may go with a claim, or against
    it well before the claimant comes.
    """
    covering, forbidding = -1, -1
    for k in range(len(claims)):
        distance, at, theirs = locate(claims[k], point)
        if distance < settings.spacing + SLACK + extra:
            covering = k if covering < 0 else covering
            early = way + settings.spacing + 2 * settings.lag * settings.speed < at
            if forbidding < 0 and not early and (claims[k].strict or dot(heading, theirs) < 0.3):
                forbidding = k
    return covering, forbidding
