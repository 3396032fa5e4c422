"""What one layer of a controller hands to the next: optimizer, planner, filter."""

from typing import NamedTuple

from flockopt.arrays import Array

MOVER_MARGIN = 0.5  # s


class Tracked(NamedTuple):
    """The K targets that each of M rows believes in."""

    position: Array  # (M, K, 3)
    velocity: Array
    is_there: Array  # (M, K)


class Command(NamedTuple):
    """One step's command for M rows. A part that is None is left to the next layer.

    Attributes:
        velocity: (M, 3) in m/s, in the world's frame.
        goal, goal_velocity: where each row is wanted, and that place's velocity: (M, 3) in m and m/s.
        yaw_rate: (M,) in rad/s.
        mover_margin: (M,) in s. Where there is room, the gap to a moving obstacle is wider by this times its speed.
            The default is `MOVER_MARGIN`.
        tracked: the targets from which the team's `standoff` is to be kept.
        is_dodging: (M,) whether `velocity` begins a manoeuvre round moving obstacles, which needs no other dodge.
    """

    velocity: Array
    goal: Array | None = None
    goal_velocity: Array | None = None
    yaw_rate: Array | None = None
    mover_margin: Array | None = None
    tracked: Tracked | None = None
    is_dodging: Array | None = None
