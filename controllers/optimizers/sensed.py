"""Sun, Xu and Ren's (6) on sensed relative positions alone, as in their Remark 5."""

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import tuning_graph
from flockopt.team import Team

_CROSSOVER = 1.8  # the fastest disagreement's rate, over the drone's whole delay
_WINDUP = 0.1  # m; a larger disagreement moves a stored sign no faster
_LEAK = 0.01  # 1/s; the two ends of a link may not measure quite alike


class SensedSign:
    """The law's state is the drone's own position, and its sign is a mean over the chatter that a drone cannot fly.

        u_i = dT_i/dt + rate (T_i - x_i) - H_i^-1 sum_j clip(gain (x_i - x_j) + s_ij, -beta, beta)
        ds_ij/dt = gain memory (x_i - x_j)

    Both ends of a link sense the same difference, so their terms cancel and the team's gradients still
    sum to a quantity that decays at `rate`. Every x is taken where it will be after the drone's lag.
    """

    def __init__(self, team: Team, rows: int, slots: int) -> None:
        self._team = team
        self._coasting = team.lag + team.latency
        noise = team.position_noise
        self._smoothing = max(team.dt, min(30 * noise, 0.3))  # s
        self._target_smoothing = 1.0 if team.estimated_target_velocity else 0.1  # s
        stiffest = max(np.linalg.eigvalsh(tuning_graph(team).laplacian())[-1], 1.0)
        stiffest = stiffest if team.edges is not None and team.num_drones <= 256 else 2 * team.max_links
        self._gain = _CROSSOVER / (stiffest * (team.tilt_lag + 3 * (team.latency + self._smoothing + team.dt / 2)))
        self._memory = min(0.25 * self._gain * stiffest, 1.5)  # 1/s
        self._turn_lead = team.lag * team.tilt_lag  # s^2
        self._signs, self._smooth, self._parting = np.zeros((3, rows, slots, team.dim))
        self._links = np.full((rows, slots), -1)
        self._target_velocity = np.zeros((rows, team.dim))
        self._fresh = np.ones(rows, bool)

    def restart(self, rows: Array) -> None:
        self._links[rows] = -1
        self._fresh[rows] = True

    def apart(self, obs: Observation) -> Array:
        """x_i - x_j for each link, (M, D, dim)."""
        theirs = obs["link_position"].astype(float) - obs["link_offset"]
        own = obs["position"].astype(float) - obs["offset"]
        return ((own[:, None] - theirs) * obs["link_mask"][..., None])[..., : self._team.dim]

    def pull(self, obs: Observation, bound: float) -> Array:
        """The sum over links, in m/s, with each link's share within `bound`."""
        apart = self.apart(obs)
        dt = self._team.dt
        new = obs["link_id"] != self._links
        self._links = obs["link_id"].copy()
        self._signs[new] = 0.0
        self._smooth[new] = apart[new]
        self._parting[new] = 0.0
        parting = (apart - self._smooth) / self._smoothing
        self._smooth += dt * parting
        turning = (parting - self._parting) / (2 * self._smoothing)
        self._parting += dt * turning
        ahead = apart + self._coasting * parting + self._turn_lead * turning
        self._signs += dt * (self._gain * self._memory * ahead.clip(-_WINDUP, _WINDUP) - _LEAK * self._signs)
        np.clip(self._signs, -bound, bound, out=self._signs)
        return (self._gain * ahead + self._signs).clip(-bound, bound).sum(axis=1)

    def newton(self, obs: Observation, x: Array, target: Array, target_velocity: Array, rate: float) -> Array:
        """The drone's own term, in m/s."""
        self._target_velocity[self._fresh] = target_velocity[self._fresh]
        self._fresh[:] = False
        acceleration = (target_velocity - self._target_velocity) / self._target_smoothing
        self._target_velocity += self._team.dt * acceleration
        slower = target_velocity - obs["velocity"][:, : self._team.dim]
        return target_velocity + self._coasting * acceleration + rate * (target - x + self._coasting * slower)
