"""Predicting where tracked obstacles will go, and claiming that for them above every drone.

An obstacle is expected to keep its velocity. One in a lane is also expected to follow the lane out to open space,
and since it may turn back, it claims a stretch behind it as well.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers._vectors import horizontal, unit
from flockopt.controllers.navigation.claims import HORIZON, mark, write_claim
from flockopt.controllers.navigation.free_space import clearance, gather, make_room
from flockopt.controllers.navigation.lattice import Scene
from flockopt.controllers.navigation.polylines import cut_start, length_of, point_at, progress_of
from flockopt.controllers.navigation.records import CRUMBS, MOVING, TRIAL, Claim, Track
from flockopt.controllers.navigation.search import onward_query, search
from flockopt.controllers.navigation.tracking import STILL, drop_crumb, radius_of, speed_of
from flockopt.kernel import Vec, add, dot, inlined, load, norm, store, sub, subroutine
from flockopt.team import CYLINDER

MOVER = -1  # stands in for a drone's number, as the leader of an obstacle's claim
_FIRST = -1e6  # s; as `since`, it goes before any drone
_NOTICE = 2.5  # s; beyond the time to step aside, how long before an obstacle comes a drone leaves its way
_LOOK_AHEAD = 0.75  # m; an obstacle this near to a lane's mouth counts as in it
_LANE_ROOM = 0.2  # m; what a passage leaves beside the obstacle and a drone, on each side, if it is no lane
_SWERVE = 1.5  # of a drone's lag; it passes in a lane only with room for the obstacle to come at it for so long
_PASSING_NOTICE = 5.0  # s; how much of such a lane is kept free of waiting drones
_REFRESH = 2.0  # s; of a lane's prediction that the obstacle keeps to
_ASTRAY = 0.3  # m; from that prediction, beyond which it is made anew
_MOUTH = 0.5  # m; the end of a lane's prediction, which lies in the open and is not claimed
_TAIL_LIFE = 3.0  # m; of an obstacle's travel after it has left a lane, for which it may yet turn back into it
_SNUG = 0.02  # m; taken off an obstacle's claim, so that a niche which just holds a drone will do


@inlined
def _level_with(scene: Scene, point: Vec) -> Vec:
    return (point[0], point[1], scene.drone.position[2])


@inlined
def _is_at_height(scene: Scene, track: Track) -> bool:
    rise = abs(track.expected[2] - scene.drone.position[2])
    return track.shape == CYLINDER or rise < track.half_size[2] + scene.settings.clearance


@subroutine
def _free_run(scene: Scene, track: Track, start: Vec, heading: Vec) -> float:
    """How far the obstacle can go straight on before it is halfway into something mapped."""
    walls = scene.obstacles[: scene.drone.map_size]
    needed = radius_of(track) / 2
    if clearance(walls, start, add(start, heading, HORIZON), needed) >= needed:
        return HORIZON
    low = 0.0
    high = HORIZON
    for _ in range(7):
        middle = (low + high) / 2
        if clearance(walls, start, add(start, heading, middle), needed) >= needed:
            low = middle
        else:
            high = middle
    return low


@inlined
def _is_confined(scene: Scene, point: Vec, half_width: float) -> bool:
    nearby = scene.space.nearby[: gather(scene.obstacles, point, 2 * half_width, scene.space.nearby)]
    return len(nearby) > 1 and make_room(scene.settings, nearby, point, half_width, half_width)[1] < 0.9 * half_width


@inlined
def _predict_lane(scene: Scene, track: Track) -> None:
    """Bring `track.lane` up to the last sighting, or search it anew from there."""
    center = _level_with(scene, load(track.center))
    heading = unit(horizontal(load(track.velocity)))
    if track.stamp <= track.predicted_at:
        return
    if track.in_lane and track.stamp < track.searched_at + _REFRESH:
        cut_start(track.lane, progress_of(track.lane, center, 2.0))
        point, along, _ = point_at(track.lane, 1e-3)
        if norm(sub(point, center)) < _ASTRAY and dot(along, heading) > 0.3:
            track.predicted_at = track.stamp
            return
    ahead = add(center, heading, min(_free_run(scene, track, center, heading), _LOOK_AHEAD))
    settings = scene.settings
    abreast = radius_of(track) + settings.clearance
    swerve = _SWERVE * settings.lag * speed_of(track)
    is_walking = speed_of(track) > 2 * MOVING
    track.in_lane = is_walking and _is_confined(scene, ahead, abreast + settings.clearance + _LANE_ROOM)
    track.is_passable = track.in_lane and not _is_confined(scene, ahead, abreast + swerve)
    track.predicted_at = track.searched_at = track.stamp
    if track.in_lane:
        search(scene, onward_query(center, heading, scene.space.claims[:0], scene.space.nobody), track.lane)


@inlined
def _begin_claim(scene: Scene, track: Track, claim: Claim) -> None:
    settings, drone, _, _ = scene
    mark(claim, _level_with(scene, load(track.expected)))
    claim.drone = claim.leader = MOVER
    claim.stamp = claim.leader_stamp = drone.time
    claim.since = _FIRST
    claim.remaining = claim.chain = 0.0
    claim.final = False
    claim.strict = True
    claim.widening = radius_of(track) + settings.clearance - settings.spacing - _SNUG
    claim.pace = speed_of(track)


@inlined
def _claim_straight_on(scene: Scene, track: Track, claim: Claim) -> None:
    _begin_claim(scene, track, claim)
    start = load(claim.points[0])
    heading = unit(horizontal(load(track.velocity)))
    store(claim.points[1], add(start, heading, max(_free_run(scene, track, start, heading), 0.01)))
    claim.count = 2
    width = radius_of(track) + scene.settings.clearance
    claim.notice = width + claim.pace * (_NOTICE + width / scene.settings.speed)


@inlined
def _claim_tail(scene: Scene, track: Track, claim: Claim) -> None:
    _begin_claim(scene, track, claim)
    for k in range(CRUMBS):
        store(claim.points[1 + k], _level_with(scene, load(track.crumbs[k])))
    claim.count = 1 + CRUMBS
    claim.begin = -1.0
    claim.pace = math.inf  # there is no getting there first


@subroutine
def claim_for_movers(scene: Scene, tracks: Array, routes: Array) -> None:
    """Move each track to where it is expected now, and write the claims of all into `space.mover_claims`."""
    drone = scene.drone
    claims = scene.space.mover_claims
    count = 0
    for k in range(drone.track_count):
        track = tracks[k]
        age = drone.time - track.stamp
        store(track.expected, add(load(track.center), load(track.velocity), age))
        if norm(horizontal(load(track.velocity))) < STILL or not _is_at_height(scene, track):
            continue
        _predict_lane(scene, track)
        if track.in_lane:
            routes[TRIAL] = track.lane
            lane = routes[TRIAL]
            cut_start(lane, age * speed_of(track))
            if age * speed_of(track) > _ASTRAY / 2:
                store(track.expected, (lane.points[0, 0], lane.points[0, 1], track.center[2] * 1.0))
            _begin_claim(scene, track, claims[count])
            reach = _PASSING_NOTICE * speed_of(track) if track.is_passable else math.inf
            write_claim(claims[count], lane, 0.0, min(length_of(lane) - _MOUTH, reach))
            claims[count].passable = track.is_passable
            track.left_lane_at = drone.time
            count += 1
        if (drone.time - track.left_lane_at) * speed_of(track) < _TAIL_LIFE:
            _claim_tail(scene, track, claims[count])
            count += 1
        drop_crumb(track)
        # Whoever stops for a claim falls behind a moving goal, so in the open such a drone only swerves.
        if age < 1.0 if track.in_lane else norm(load(drone.goal_velocity)) < MOVING:
            _claim_straight_on(scene, track, claims[count])
            count += 1
    drone.mover_claim_count = count
