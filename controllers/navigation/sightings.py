"""Reports of still obstacles, and how they fit the entries of a map.

With exact sensing an obstacle is known again by its centre, and a box grows about that centre as more of it is seen.
Under occlusion or noise the centre wanders. Then a box is mapped as its faces, each a thin box that grows along
its plane, and the places of faces and round obstacles are running means.
"""

from typing import NamedTuple

from flockopt.controllers.motion.obstacles import Solid, shows_face
from flockopt.controllers.motion.vectors import with_axis
from flockopt.controllers.navigation.records import MapEntry, Settings
from flockopt.kernel import Vec, add, inlined, load, store, sub
from flockopt.team import BOX, CYLINDER

_SAME = 0.01  # m; two exact sightings that agree this well are of one obstacle
_GROWTH = 1e-3  # m; less is no news
_SKIN = 0.005  # m; half the thickness of a face
_MOST_SAMPLES = 50  # in a running mean
_SETTLED = 16  # samples, after which a mean is worth telling again
# In standard deviations of the noise:
_SCATTER = 6.0  # how far two sightings of one thing may lie apart
_EDGE_DOUBT = 2.5  # what is taken off a face at an edge that shows, since a face grows to its largest sighting
_REACH_DOUBT = 4.0  # the same where its extent is mirrored from the drone's place


class Report(NamedTuple):
    """What the drone or another has found of one obstacle. The fields are those of `MapEntry`."""

    shape: int
    center: Vec
    half_size: Vec
    exact: int
    face: int
    stamp: float
    gone: bool


@inlined
def report_of(entry: MapEntry) -> Report:
    return Report(
        shape=int(entry.shape),
        center=load(entry.center),
        half_size=load(entry.half_size),
        exact=int(entry.exact),
        face=int(entry.face),
        stamp=entry.stamp * 1.0,
        gone=entry.gone > 0,
    )


@inlined
def whole_report(solid: Solid, normal: Vec, time: float) -> Report:
    exact = 0
    for axis in range(3):
        if solid.shape != BOX or shows_face(normal[axis]):
            exact |= 1 << axis
    return Report(solid.shape, solid.center, solid.half_size, exact, 0, time, False)


@inlined
def face_report(settings: Settings, solid: Solid, normal: Vec, axis: int, time: float) -> Report:
    """The face of a box that shows along `axis`."""
    half_size = solid.half_size
    for other in range(3):
        doubt = settings.obstacle_noise * (_EDGE_DOUBT if shows_face(normal[other]) else _REACH_DOUBT)
        half_size = with_axis(half_size, other, max(half_size[other] - doubt, 0.0))
    sign = 1 if normal[axis] > 0 else -1
    center = with_axis(solid.center, axis, solid.center[axis] + sign * solid.half_size[axis])
    return Report(solid.shape, center, with_axis(half_size, axis, _SKIN), 1 << axis, sign * (1 + axis), time, False)


@inlined
def _tolerance(settings: Settings) -> float:
    return _SAME + _SCATTER * settings.obstacle_noise


@inlined
def has_center(settings: Settings, entry: MapEntry, center: Vec) -> bool:
    x, y, z = sub(center, load(entry.center))
    return max(abs(x), abs(y), 0.0 if entry.shape == CYLINDER else abs(z)) <= _tolerance(settings)


@inlined
def _is_same_solid(settings: Settings, entry: MapEntry, report: Report) -> bool:
    if not has_center(settings, entry, report.center):
        return False
    for axis in range(3):  # the bars of a cross share their centre, but not their size
        larger = report.half_size[axis] - entry.half_size[axis]
        is_known = int(entry.exact) >> axis & 1 if larger > 0 else report.exact >> axis & 1
        if abs(larger) > _tolerance(settings) and is_known:
            return False
    return True


@inlined
def _is_same_face(settings: Settings, entry: MapEntry, report: Report) -> bool:
    """Whether the two lie in one plane, and the rectangle around them covers no hole that a drone could pass."""
    normal = abs(report.face) - 1
    if abs(entry.center[normal] - report.center[normal]) > _tolerance(settings):
        return False
    holds = is_held = True
    lined_up = False
    for axis in range(3):
        if axis == normal:
            continue
        apart = abs(entry.center[axis] - report.center[axis])
        larger = entry.half_size[axis] - report.half_size[axis]
        if apart - entry.half_size[axis] - report.half_size[axis] > 2 * settings.clearance:
            return False
        holds &= apart - larger <= _GROWTH
        is_held &= apart + larger <= _GROWTH
        lined_up |= apart + abs(larger) < 2 * settings.clearance or (settings.planar and axis == 2)
    return holds or is_held or lined_up


@inlined
def matches(settings: Settings, entry: MapEntry, report: Report) -> bool:
    if entry.shape != report.shape or entry.face != report.face:
        return False
    return _is_same_face(settings, entry, report) if report.face else _is_same_solid(settings, entry, report)


@inlined
def _grow_solid(entry: MapEntry, report: Report) -> bool:
    has_grown = False
    for axis in range(3):
        if report.half_size[axis] > entry.half_size[axis] + _GROWTH:
            entry.half_size[axis] = report.half_size[axis]
            has_grown = True
    return has_grown


@inlined
def _grow_face(entry: MapEntry, report: Report) -> bool:
    has_grown = False
    for axis in range(3):
        low = min(entry.center[axis] - entry.half_size[axis], report.center[axis] - report.half_size[axis])
        high = max(entry.center[axis] + entry.half_size[axis], report.center[axis] + report.half_size[axis])
        if axis != abs(report.face) - 1 and high - low > 2 * entry.half_size[axis] + _GROWTH:
            entry.center[axis] = (low + high) / 2
            entry.half_size[axis] = (high - low) / 2
            has_grown = True
    return has_grown


@inlined
def grow(entry: MapEntry, report: Report) -> bool:
    """Let a box cover a matching report, and say whether that made it larger."""
    if report.face:
        return _grow_face(entry, report)
    return report.shape == BOX and _grow_solid(entry, report)


@inlined
def average(entry: MapEntry, report: Report) -> bool:
    """Move a face or a round obstacle towards a noisy report. Says whether its place has just settled."""
    entry.samples = min(entry.samples + 1, _MOST_SAMPLES)
    center = load(entry.center)
    mean = add(center, sub(report.center, center), 1 / entry.samples)
    if report.face:
        entry.center[abs(report.face) - 1] = mean[abs(report.face) - 1]
    elif report.shape != BOX:
        store(entry.center, mean)
    return entry.samples == _SETTLED
