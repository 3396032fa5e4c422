"""The arrays that hold a batch of worlds.

W worlds, N drones, K targets, M obstacles, D link slots. Positions are in the world frame.

Internal: `bench` may use the names in `__all__`.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.geometry.queries import SceneArrays
from flockopt.kernel import Vec, by_address, clamp, inlined, load
from flockopt.observation import BOUND
from flockopt.observation import NEIGHBOR_SLOTS as NEIGHBOR_SLOTS
from flockopt.observation import OBSTACLE_SLOTS as OBSTACLE_SLOTS
from flockopt.observation import TARGET_SLOTS as TARGET_SLOTS
from flockopt.team import CONTROL_RATE

__all__ = ["REWARD_TERMS", "SPIN", "SUBSTEPS", "VELOCITY"]


SUBSTEPS = 5
CONTROL_DT = 1 / CONTROL_RATE
PHYSICS_DT = CONTROL_DT / SUBSTEPS
GRAVITY = 9.81
FULL_COUNTS = 65_535.0  # the firmware's command for a motor's full thrust
LEG_LENGTH = 2e-4  # m; the gap under a resting hull, wide enough to be no contact
LOGGED_CONTACTS = 64
# The columns at which quantities begin. A row's first quantity is at 0, and has no name.
QUATERNION, VELOCITY, SPIN = 3, 7, 10  # of `SimState.body`
TORQUE = 3  # of `SimState.wrench`
PREDICTED, SETPOINT, ENTRY, HEADING, YAW_RATE, YAW = 3, 6, 10, 11, 13, 14  # of `SimState.onboard`
VELOCITY_INTEGRAL, ANGLE_INTEGRAL, RATE_INTEGRAL, LAST_RATE, TILT_ERROR, FIRMWARE_END = 15, 18, 21, 24, 26, 29  # too
VELOCITY_LOOP, ATTITUDE_LOOP, MOTORS = range(3)  # where an action enters the autopilot
MASS, STRENGTH, SPOOL = range(3)  # of `SimState.build`
PATH_VELOCITY = 3  # of `EpisodeState.target`, `guide` and `estimate`
PATH_ACCELERATION, AGE = 6, 9  # of `EpisodeState.estimate`
BEACON_VELOCITY, TO_TARGET, SENDER = 3, 6, 9  # of `EpisodeState.beacons` and `heard`
OUTAGE_DRONE, OUTAGE_PEER, OUTAGE_START, OUTAGE_END = range(4)  # of `EpisodeState.outages`
NOTHING, NEAREST_SHAPES, SURFACE_POINTS = range(3)  # of `Parameters.tells`
NEXT_CHANGE, TOP_SPEED = range(2)  # of `EpisodeState.upkeep`
REWARD_TERMS = ("tracking", "proximity", "effort", "collision")
TRACKING, PROXIMITY, EFFORT, COLLISION = range(len(REWARD_TERMS))
SCORES = ("center_error", "slot_error", "max_slot_error", "clearance", "coverage")
CENTER_ERROR, SLOT_ERROR, MAX_SLOT_ERROR, CLEARANCE, COVERAGE = range(len(SCORES))
PIECE = np.dtype([("index", "i8"), ("after", "f8"), ("until", "f8"), ("origin", "f8"), ("cubic", "f8", (4, 3))])


class Airframe(NamedTuple):
    """A kind of quadrotor, and the gains of its onboard loop. SI units."""

    mass: float
    inertia: Vec
    lever: float  # from the centre to a rotor, along x and along y
    rotor_radius: float
    yaw_per_thrust: float  # a rotor's reaction torque over its thrust
    max_thrust: float  # of one rotor
    motor_lag: float
    velocity_lag: float
    max_acceleration: float  # sideways
    max_climb: float  # upward acceleration
    max_sink: float  # downward acceleration
    max_slope: float  # tangent of the greatest tilt
    max_collective: float  # of the four rotors together; the rest is kept for steering
    tilt_gain: float
    rate_gain: float
    motor_lead: float  # how many times quicker the loop makes the motors' torque
    base_counts: float = 36_000.0  # the firmware's guess of the thrust that hovers
    rate_share: float = 1.0  # of the Crazyflie 2.1's rate gains, in the firmware
    drag: float = 0.0  # times the fitted coefficients
    ignored_drag: float = 0.0  # 1/s; what the firmware's estimator takes for tilt


@inlined
def load_airframe(row: Array) -> Airframe:
    """From `np.hstack` of one."""
    return Airframe(
        row[0], load(row, 1), row[4], row[5], row[6], row[7], row[8], row[9], row[10], row[11],
        row[12], row[13], row[14], row[15], row[16], row[17], row[18], row[19], row[20], row[21],
    )  # fmt: skip


@by_address
class Parameters(NamedTuple):
    """The scenario's scalar settings. For what may differ between drones, `SimState` has arrays."""

    airframes: int  # how many are listed; they repeat along the team
    firmware: bool  # the autopilot is the firmware's cascade
    commands_velocity: bool
    variation: float
    radius: float  # of the largest hull
    planar: bool
    listed_solids: int  # the obstacles and the targets' bodies, after which the scene has those added to PyBullet
    tells: int  # what the `obstacle_` keys hold
    search_range: float  # how far from its hull a drone's near lists reach
    view_range: float  # the farthest that any drone sees a target
    hands_out_targets: bool  # False: the task's own sensor tells drones of targets
    shared_targets: bool  # a drone senses every target in range, not only its own
    link_range: float  # 0: the graph is fixed
    loss: float
    position_noise: float
    position_bias: float
    velocity_noise: float
    target_noise: float
    obstacle_noise: float
    occlusion: bool
    detection: float  # the chance to see a target in a step
    wall_loss: float
    latency: float  # in control steps
    beacon_period: int  # in control steps
    silent: bool  # no beacons; a drone senses only where its graph neighbours are
    wind: tuple[float, float, float]
    gust: float
    drag: bool
    ground_effect: bool
    downwash: bool
    fence_low: tuple[float, float, float]
    fence_high: tuple[float, float, float]


@by_address
class SimState(NamedTuple):
    """What the physics reads and writes."""

    params: Parameters
    airframe: Array  # (N, .) rows for `load_airframe`
    radius: Array  # (N,) of each drone's hull
    max_speed: Array  # (N,)
    sensing_range: Array  # (N,)
    target_range: Array  # (N,) 0: targets are assigned
    step: Array  # (W,) control steps flown
    key: Array  # (W,) seeds noise, gusts and lost beacons
    body: Array  # (W, N, 13) position, quaternion xyzw, velocity, angular velocity
    build: Array  # (W, N, 3) mass, share of the airframe's thrust, share of a change of thrust made in a physics step
    may_land: Array  # (W, N) the goal is on the floor, or the drone has yet to climb away from it
    thrust: Array  # (W, N, 4) of each rotor, in newtons
    # (W, N, .) The autopilot's memory: estimated disturbance, predicted velocity, a `Setpoint`, the wanted yaw; then,
    # for the firmware alone, three integrals for each of its loops, the last body rates, and the tilt estimate's error.
    onboard: Array
    command: Array  # (W, N, 3) velocity
    wrench: Array  # (W, N, 6) force and torque, without gravity
    # The obstacles, the targets' bodies, then what was added to PyBullet; each where it is at the start of the control
    # step, with its mean velocity over it.
    scene: SceneArrays
    near: Array  # (W, N, NEIGHBOR_SLOTS + OBSTACLE_SLOTS) drones, then obstacles, nearest first; -1 empty
    near_gap: Array  # the same shape; hull to surface
    calm: Array  # (W,) no gap can close during the coming control step
    clearance: Array  # (W, N) least gap during the control step
    touching: Array  # (W, N, 4) partners of the contacts in progress
    hits: Array  # (W, N) contacts begun during the control step
    collisions: Array  # (W,)
    contact_log: Array  # (W, LOGGED_CONTACTS, 3) time, drone, partner


@by_address
class EpisodeState(NamedTuple):
    """What sensing and scoring read and write."""

    first: Array  # (K + M + 2,) see `splines.pack`; targets, obstacles, then the guide
    knots: Array  # (W, S)
    pieces: Array  # (W, S, 4, 3)
    current: Array  # (K + M + 1, W) of `PIECE`: the one of each path that was read last; zeros for none
    target: Array  # (W, K, 6) position and velocity
    target_path: Array  # (W, K, 6) the same on its path, for a target that has been moved off it
    moved_at: Array  # (W, K) the step in which it was last moved; -1 while it follows its path
    present: Array  # (W, K)
    solid_of: Array  # (K,) the number of each target's body among the scene's solids, or -1
    upkeep: Array  # (W, 2) when a solid may next come or go; the top speed of those present, or -1 if none may move
    estimate: Array  # (W, K, 10) a target's estimated position, velocity and acceleration, and the steps tracked
    estimator_gains: Array  # (A, 4) by steps tracked: three Kalman gains and a gate; empty if velocities are exact
    pending: Array  # (W, L, N, 4) the commands of the last steps; L is 0 without latency
    guide: Array  # (W, 6) of the demand, or of the centre of the bounds
    start: Array  # (W, N, 3)
    anchor: Array  # (W, N, 3) where a drone that dropped out hovers
    offset: Array  # (W, N, 3)
    weight: Array  # (N,)
    active: Array  # (W, N)
    enabled: Array  # (W, N) False while the task has switched a drone off
    outages: Array  # (., 4) drone, other end of the link or -1, start, end
    graph: Array  # (N, D) senders of the fixed graph
    links: Array  # (W, N, D) senders now
    link_loss: Array  # (W, N, D) the further chance to lose a message to obstacles in the way
    beacons: Array  # (W, delay + 1, N, 9) measured position, velocity and way to the targets, over the last steps
    heard: Array  # (W, N, D, 10) the last beacon received, and its sender
    goal: Array  # (W, N, 3) true centre of a drone's targets
    counted: Array  # (W, N) whether the goal enters the optimum
    places: Array  # (W, N, 3) the optimum
    task_reward: Array  # (W, N) what a task with a reward of its own gives
    slot_error: Array  # (W, N)
    terms: Array  # (W, N, len(REWARD_TERMS))
    scores: Array  # (W, len(SCORES) + len(REWARD_TERMS))


@inlined
def bounded(a: Vec) -> Vec:
    """Inside the observation space, however far a spline through uneven waypoints swings."""
    return (clamp(a[0], -BOUND, BOUND), clamp(a[1], -BOUND, BOUND), clamp(a[2], -BOUND, BOUND))
