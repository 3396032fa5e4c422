"""The functions phi that set how fast Shi, Wen and Yu's gradient estimates reach zero (their section III-A)."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.extensible import Extensible
from flockopt.kernel import kernel


def signed_power(z: Array, power: Array | float) -> Array:
    return np.sign(z) * np.abs(z) ** power


class Settling(Extensible, ABC):
    """A phi with which dz/dt = -phi(z) reaches zero in finite time. It acts on the last axis, and keeps every sign."""

    gain: float

    @abstractmethod
    def __call__(self, z: Array) -> Array:
        """phi(z), which is 0 at z = 0."""

    def backward_step(self, z: Array, dt: Array | float) -> Array:
        """z after a step of `dt` that never overshoots zero. By default an Euler step in which an entry stops there."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sign(z) * np.fmax(np.abs(z) - dt * np.abs(self(z)), 0.0)


@dataclass(frozen=True)
class _Powers(Settling):
    gain: float = 5.0
    power: float = 0.5
    far_gain: float = 0.0
    far_power: float = 1.5

    def __post_init__(self) -> None:
        if not (self.gain > 0 and 0 <= self.power < 1 and self.far_gain >= 0 and self.far_power > 1):
            raise ProblemError(f"{type(self).__name__} needs gain > 0, 0 <= power < 1, far_gain >= 0 and far_power > 1")


@dataclass(frozen=True)
class Phi(_Powers):
    """phi(z) = gain sgn^power(z) + far_gain sgn^far_power(z), entry by entry.

    dz/dt = -phi(z) reaches zero in finite time. With `far_gain` above zero it does so in a
    fixed time, whatever the start.
    """

    def __call__(self, z: Array) -> Array:
        return self.gain * signed_power(z, self.power) + self.far_gain * signed_power(z, self.far_power)

    def settling_time(self, largest: float = math.inf) -> float:
        """A bound on the time to reach zero when no entry of z starts above `largest`."""
        p = 1 - self.power
        q = self.far_power
        finite = largest**p / (self.gain * p)
        if not self.far_gain:
            return finite
        return min(finite, 2 ** (p / 2) / (self.gain * p) + 2 ** ((1 - q) / 2) / (self.far_gain * (q - 1)))

    def backward_step(self, z: Array, dt: Array | float) -> Array:
        """The u with u + dt phi(u) = z, which never overshoots zero."""
        return backward_power_step(z, dt, *astuple(self))


@dataclass(frozen=True)
class NormPhi(_Powers):
    """phi(z) = gain z / |z|^(1 - power) + far_gain z |z|^(far_power - 1), in the norm of the given `order`.

    All entries shrink in proportion and reach zero together. With `subgradient`, the first term is
    `gain` times the norm's subgradient instead, and `power` is not used.
    """

    order: float = 2.0
    subgradient: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_order(self.order)

    def __call__(self, z: Array) -> Array:
        length = _norm(z, self.order)
        direction = z / np.where(length > 0, length, 1.0)
        near = _norm_gradient(z, self.order) if self.subgradient else direction * length**self.power
        return self.gain * near + self.far_gain * direction * length**self.far_power

    def settling_time(self, largest: float, dim: int) -> float:
        """A bound on the time to reach zero when none of z's `dim` entries starts above `largest`."""
        if not self.subgradient:
            return self._along().settling_time(largest * dim ** (1 / self.order))
        ratio = _least_ratio(self.order, dim)
        euclidean = Phi(self.gain * ratio, 0.0, self.far_gain * ratio ** (self.far_power - 1), self.far_power)
        return euclidean.settling_time(largest * math.sqrt(dim))

    def backward_step(self, z: Array, dt: Array | float) -> Array:
        if self.subgradient:
            return super().backward_step(z, dt)
        length = _norm(z, self.order)
        return z * self._along().backward_step(length, dt) / np.where(length > 0, length, 1.0)

    def _along(self) -> Phi:
        """The law that the norm of z follows."""
        return Phi(self.gain, self.power, self.far_gain, self.far_power)


@dataclass(frozen=True)
class ExponentialPhi(Settling):
    """phi(z) = gain sgn(z) exp(|z|), entry by entry, which settles within 1 / `gain` from any start.

    With `order` r it is gain exp(|z|_r) times the subgradient of |z|_s, where s is `direction_order`, or else r.
    """

    gain: float = 1.0
    order: float | None = None
    direction_order: float | None = None

    def __post_init__(self) -> None:
        if not self.gain > 0 or (self.order is None and self.direction_order is not None):
            raise ProblemError("ExponentialPhi needs gain > 0, and takes a direction_order only with an order")
        for order in (self.order, self.direction_order):
            if order is not None:
                _check_order(order)

    def __call__(self, z: Array) -> Array:
        if self.order is None:
            return self.gain * np.sign(z) * np.exp(np.abs(z))
        return self.gain * np.exp(_norm(z, self.order)) * _norm_gradient(z, self.direction_order or self.order)

    def settling_time(self, largest: float, dim: int) -> float:
        """A bound on the time to reach zero when none of z's `dim` entries starts above `largest`."""
        if self.order is None:
            return -math.expm1(-largest) / self.gain
        rate = _least_ratio(self.order, dim)
        speed = self.gain * _least_ratio(self.direction_order or self.order, dim)
        return -math.expm1(-rate * largest * math.sqrt(dim)) / (rate * speed)


def _check_order(order: float) -> None:
    if not 1 <= order < math.inf:
        raise ProblemError(f"the order of a norm must be at least 1 and finite, not {order}")


def _norm(z: Array, order: float) -> Array:
    return np.linalg.norm(z, order, axis=-1, keepdims=True)


def _norm_gradient(z: Array, order: float) -> Array:
    length = _norm(z, order)
    return signed_power(z / np.where(length > 0, length, 1.0), order - 1)


def _least_ratio(order: float, dim: int) -> float:
    """The least that a norm of this order can be, over the Euclidean one."""
    return min(1.0, dim ** (1 / order - 0.5))


def backward_power_step(
    z: Array, dt: Array | float, gain: float, power: Array | float, far_gain: float = 0.0, far_power: float = 1.0
) -> Array:
    """The u with u + dt (gain sgn^power(u) + far_gain sgn^far_power(u)) = z, entry by entry."""
    if not z.any():
        return np.zeros_like(z)
    out = np.array(z, order="C")
    steps, powers = (np.array(np.broadcast_to(each, z.shape), float, order="C").reshape(-1) for each in (dt, power))
    _bisect(out.reshape(-1), steps, float(gain), powers, float(far_gain), float(far_power))
    return out


@kernel
def _bisect(z: Array, dt: Array, gain: float, power: Array, far_gain: float, far_power: float) -> None:
    for k in range(len(z)):
        size = abs(z[k])
        low = 0.0
        high = size
        if size > 1e-15:
            for _ in range(52):
                u = (low + high) / 2
                if u + dt[k] * (gain * u ** power[k] + (far_gain * u**far_power if far_gain else 0.0)) > size:
                    high = u
                else:
                    low = u
        z[k] = math.copysign(low, z[k])
