"""What a drone's planner holds. Metres and seconds, in the world frame.

Obstacles and claims are float32 throughout, because they are sent as they are stored.
"""

from typing import Any, NamedTuple

import numpy as np

from flockopt.kernel import Vec, by_address

Record = Any
"""One element of an array of the types below."""

ROUTE_POINTS, CLAIM_POINTS = 24, 10
MOVING = 0.05  # m/s; a goal slower than this is as good as still
DIRECT, ROUTED, WAITING, RETREATING, ESCAPING = range(5)


@by_address
class Settings(NamedTuple):
    dt: float
    tick: int  # control steps between a drone's decisions
    planar: bool
    speed: float  # the top speed
    lag: float  # a drone comes to rest this many seconds of its velocity ahead
    sensing_range: float
    noise: float  # how far a measured position may be off
    clearance: float  # the least distance from a drone's centre to an obstacle
    comfort: float  # the distance that routes keep where there is room
    wide: float  # half the width of a passage in which drones pass each other unasked
    approach: float  # how far a claim reaches beyond each end of a narrow stretch
    detour: float  # the longest that a drone flies rather than wait
    spacing: float  # the least distance between two drones' centres
    wake: float  # with downwash, the height within which `spacing` must be kept sideways; otherwise zero
    pitch: float  # of the search lattice
    claim_life: float  # how long a claim holds without being repeated
    fenced: bool
    low: Vec  # the corners of the geofence
    high: Vec


OBSTACLE = np.dtype(
    [
        ("shape", "f4"),
        ("center", "f4", 3),
        ("half_size", "f4", 3),  # of a box, as much as has been seen of it
        ("exact", "f4"),  # a bit for each axis along which the half size is the true one
        ("stamp", "f4"),  # when it was last found to have come or gone
        ("gone", "f4"),
        ("news", "f4"),  # how many more times to send it; not itself sent
    ]
)

ROUTE = np.dtype(
    [
        ("count", "i8"),
        ("beyond", "f8"),  # the length that did not fit
        ("points", "f8", (ROUTE_POINTS, 3)),  # the first begins the leg that the drone is on
    ]
)

CLAIM = np.dtype(
    [
        ("heard", "f4"),  # when it arrived; not itself sent
        ("news", "f4"),  # how many more times to pass it on; not itself sent
        ("count", "f4"),  # of points: the first is the drone's position, and with that alone it claims nothing
        ("drone", "f4"),
        ("stamp", "f4"),
        ("leader", "f4"),  # the drone whose rank it carries: itself, or the one that it is making way for
        ("leader_stamp", "f4"),
        ("since", "f4"),  # when the leader was last at its goal: earlier goes first
        ("remaining", "f4"),  # the leader's way to go: among equals, shorter goes first
        ("chain", "f4"),  # how far ahead of the leader it is being pushed
        ("begin", "f4"),  # the distance along the points at which the claim begins
        ("final", "f4"),  # it ends at the claimant's goal
        ("strict", "f4"),  # it is stuck, so even those who go its way must leave
        ("points", "f4", (CLAIM_POINTS, 3)),
    ]
)

DRONE = np.dtype(
    [
        ("index", "i8"),
        ("step", "i8"),
        ("time", "f8"),
        ("position", "f8", 3),
        ("velocity", "f8", 3),
        ("goal", "f8", 3),  # the place that the controller wants
        ("goal_velocity", "f8", 3),
        ("aim", "f8", 3),  # the free point nearest to the goal
        ("planned_aim", "f8", 3),  # the aim when the route was searched
        ("mode", "i8"),
        ("routed", "?"),  # the straight way is blocked
        ("cut_off", "?"),  # no route reaches the aim
        ("unreachable", "?"),
        ("in_a_crowd", "?"),  # away from obstacles, on its way to a still goal, it senses as many drones as it can
        ("cuts_through", "?"),  # it counts on a formation to step aside
        ("has_news", "?"),  # some claim of those that it holds is still to be sent
        ("next_search", "f8"),
        ("next_detour", "f8"),
        ("detour_until", "f8"),  # it keeps to its route even if the straight way is free
        ("obstacles", "i8"),  # entries in its map
        ("remaining", "f8"),
        ("since", "f8"),
        ("least_remaining", "f8"),
        ("stalled", "f8"),  # seconds without progress
        ("insist_until", "f8"),
        ("escape_until", "f8"),
        ("linger", "f8"),  # for how long it will stay where it escapes to
        ("cornered", "f8"),  # seconds on a claim with no polite way off it
        ("speak_until", "f8"),
        ("allowance", "f8"),  # floats that it may send now
        ("cursor", "i8"),  # the next entry of its map to repeat
        ("scattered_until", "f8"),
        ("obliging", "f8"),  # seconds for which it has stepped aside of late
        ("firm_until", "f8"),
        ("creeping", "f8"),  # seconds for which others have slowed it to a crawl
        ("side", "f8"),  # seconds for which it will still keep to going round on the right, or if negative the left
        ("swerve", "f8", 3),  # its last change to the command, in passing others
    ]
)
