"""The function phi that sets how fast Shi, Wen and Yu's gradient estimates reach zero."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.kernel import kernel


def signed_power(z: Array, power: float) -> Array:
    return np.sign(z) * np.abs(z) ** power


@dataclass(frozen=True)
class Phi:
    """phi(z) = gain sgn^power(z) + far_gain sgn^far_power(z), entry by entry.

    dz/dt = -phi(z) reaches zero in finite time. With `far_gain` above zero it does so in a
    fixed time, whatever the start.
    """

    gain: float = 5.0
    power: float = 0.5
    far_gain: float = 0.0
    far_power: float = 1.5

    def __post_init__(self) -> None:
        if not (self.gain > 0 and 0 <= self.power < 1 and self.far_gain >= 0 and self.far_power > 1):
            raise ProblemError("Phi needs gain > 0, 0 <= power < 1, far_gain >= 0 and far_power > 1")

    def __call__(self, z: Array) -> Array:
        return self.gain * signed_power(z, self.power) + self.far_gain * signed_power(z, self.far_power)

    def settling_time(self, largest: float = math.inf) -> float:
        """A bound on the time to reach zero when no entry of z starts above `largest`."""
        p, q = 1 - self.power, self.far_power
        finite = largest**p / (self.gain * p)
        if not self.far_gain:
            return finite
        return min(finite, 2 ** (p / 2) / (self.gain * p) + 2 ** ((1 - q) / 2) / (self.far_gain * (q - 1)))

    def backward_step(self, z: Array, dt: Array | float) -> Array:
        """The u with u + dt phi(u) = z, which never overshoots zero."""
        if not z.any():
            return np.zeros_like(z)
        out, steps = np.array(z, order="C"), np.array(np.broadcast_to(dt, z.shape), float, order="C")
        _backward_step(out.reshape(-1), steps.reshape(-1), *map(float, astuple(self)))
        return out


@kernel
def _backward_step(z: Array, dt: Array, gain: float, power: float, far_gain: float, far_power: float) -> None:
    for k in range(len(z)):
        size = abs(z[k])
        low, high = 0.0, size if size > 1e-15 else 0.0
        for _ in range(52 if high else 0):
            u = (low + high) / 2
            if u + dt[k] * (gain * u**power + (far_gain * u**far_power if far_gain else 0.0)) > size:
                high = u
            else:
                low = u
        z[k] = math.copysign(low, z[k])
