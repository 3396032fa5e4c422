"""What an environment tells a controller before the flight.

Internal: shared by flockopt's packages.
"""

from dataclasses import dataclass

TASKS = ("track", "navigate", "allocate")
MAX_DRONES = 10_000
SHAPES = ("cylinder", "sphere", "box")
CYLINDER, SPHERE, BOX = range(3)  # as in the observation's `obstacle_shape`
CONTROL_RATE = 48  # Hz
DRONE_RADIUS = 0.063  # m; the smallest sphere that holds the rotor tips
VELOCITY_LAG = 0.2  # s; time constant of the onboard velocity loop
REACTION = 0.06  # s
PLANNER_SHARE = 0.2  # of a limited bandwidth
BYTES_PER_FLOAT = 4


@dataclass(frozen=True, kw_only=True)
class Team:
    """The facts that every drone knows before take-off. Metres and seconds.

    `env.unwrapped.team` is one. Build your own to run a controller on real drones.
    """

    task: str
    num_drones: int
    edges: tuple[tuple[int, int], ...] | None
    """(sender, receiver) pairs of a fixed graph; None when links follow distance."""
    directed: bool = False
    max_links: int = 8
    """The most neighbours that a drone can have."""
    rounds: int = 10
    delay: float = 0.0
    loss: float = 0.0
    outages: bool = False
    """Whether links or drones drop out in flight."""
    dt: float = 1 / CONTROL_RATE
    max_speed: float = 1.0
    planar: bool = True
    sensing_range: float = 1.0
    radius: float = DRONE_RADIUS
    lag: float = VELOCITY_LAG
    reaction: float = REACTION
    """What tilting and the wait for the next command add to the lag when a drone brakes."""
    braking: float = 4.0
    """Deceleration that a drone can count on, in m/s^2."""
    cohesion: float = 0.0
    position_noise: float = 0.0
    target_noise: float = 0.0
    target_spread: float = 2.0
    """A bound on the distance from any target to the targets' centre."""
    geofence: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """Lowest and highest corner."""
    bandwidth: float | None = None
    """Bytes a second that one drone may send; None for no limit."""

    @property
    def planner_bandwidth(self) -> float | None:
        """The part of `bandwidth` that is set aside for the planner."""
        return None if self.bandwidth is None else PLANNER_SHARE * self.bandwidth

    @property
    def dim(self) -> int:
        """How many coordinates the drones are free to choose."""
        return 2 if self.planar else 3
