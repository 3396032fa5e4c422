"""The arrays that hold a batch of worlds.

W worlds, N drones, K targets, M obstacles, D link slots. Positions are in the world frame.

Internal: `bench` may use the names in `__all__`.
"""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.kernel import Vec, clamp, inlined
from flockopt.team import CONTROL_RATE

__all__ = ["REWARD_TERMS", "SUBSTEPS"]


SUBSTEPS = 5
CONTROL_DT = 1 / CONTROL_RATE
PHYSICS_DT = CONTROL_DT / SUBSTEPS
NEIGHBOR_SLOTS, OBSTACLE_SLOTS, TARGET_SLOTS = 8, 6, 4
LOGGED_CONTACTS = 64
BOUND = 1e6  # the magnitude of an unbounded quantity, and of the observation space
QUATERNION, VELOCITY, SPIN = 3, 7, 10  # columns of `SimState.body`, after the position
REWARD_TERMS = ("tracking", "proximity", "effort", "collision")
SCORES = ("center_error", "slot_error", "max_slot_error", "clearance", "coverage")
CENTER_ERROR, SLOT_ERROR, MAX_SLOT_ERROR, CLEARANCE, COVERAGE = range(len(SCORES))


class Parameters(NamedTuple):
    """The scenario's scalar settings."""

    radius: float  # of a drone's hull
    planar: bool
    max_speed: float
    sensing_range: float
    search_range: float  # how far from its hull a drone's near lists reach
    target_range: float  # 0: targets are assigned
    shared_targets: bool  # a drone senses every target in range, not only its own
    link_range: float  # 0: the graph is fixed
    loss: float
    position_noise: float
    target_noise: float
    wind: tuple[float, float, float]
    gust: float
    drag: bool
    ground_effect: bool
    downwash: bool
    fence_low: tuple[float, float, float]
    fence_high: tuple[float, float, float]


class SimState(NamedTuple):
    """What the physics reads and writes."""

    params: Parameters
    step: Array  # (W,) control steps flown
    key: Array  # (W,) seeds noise, gusts and lost beacons
    body: Array  # (W, N, 13) position, quaternion xyzw, velocity, angular velocity
    thrust: Array  # (W, N, 4) of each rotor, in newtons
    observer: Array  # (W, N, 6) estimated disturbance, predicted velocity
    command: Array  # (W, N, 3) velocity
    wrench: Array  # (W, N, 6) force and torque, without gravity
    shape: Array  # (M,)
    half_size: Array  # (W, M, 3)
    obstacle: Array  # (W, M, 6) position at the start of the control step, mean velocity over it
    near: Array  # (W, N, NEIGHBOR_SLOTS + OBSTACLE_SLOTS) drones, then obstacles, nearest first; -1 empty
    near_gap: Array  # the same shape; hull to surface
    calm: Array  # (W,) no gap can close during the coming control step
    clearance: Array  # (W, N) least gap during the control step
    touching: Array  # (W, N, 4) partners of the contacts in progress
    hits: Array  # (W, N) contacts begun during the control step
    collisions: Array  # (W,)
    contact_log: Array  # (W, LOGGED_CONTACTS, 3) time, drone, partner


class EpisodeState(NamedTuple):
    """What sensing and scoring read and write."""

    first: Array  # (K + M + 2,) see `splines.pack`; targets, obstacles, then the guide
    knots: Array  # (W, S)
    pieces: Array  # (W, S, 4, 3)
    cursor: Array  # (W, K + M + 1) the piece of each path that was read last
    target: Array  # (W, K, 6) position and velocity
    guide: Array  # (W, 6) of the demand, or of the centre of the bounds
    start: Array  # (W, N, 3)
    anchor: Array  # (W, N, 3) where a drone that dropped out hovers
    offset: Array  # (W, N, 3)
    weight: Array  # (N,)
    active: Array  # (W, N)
    outages: Array  # (., 4) drone, other end of the link or -1, start, end
    graph: Array  # (N, D) senders of the fixed graph
    links: Array  # (W, N, D) senders now
    beacons: Array  # (W, delay + 1, N, 9) measured position, velocity and way to the targets, over the last steps
    heard: Array  # (W, N, D, 10) the last beacon received, and its sender
    goal: Array  # (W, N, 3) true centre of a drone's targets
    counted: Array  # (W, N) whether the goal enters the optimum
    places: Array  # (W, N, 3) the optimum
    slot_error: Array  # (W, N)
    terms: Array  # (W, N, len(REWARD_TERMS))
    scores: Array  # (W, len(SCORES) + len(REWARD_TERMS))


@inlined
def bounded(a: Vec) -> Vec:
    """Inside the observation space, however far a spline through uneven waypoints swings."""
    return (clamp(a[0], -BOUND, BOUND), clamp(a[1], -BOUND, BOUND), clamp(a[2], -BOUND, BOUND))
