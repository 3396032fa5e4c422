"""The sizes of a problem, from which default gains follow."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.problems.local import Local


class Scales(NamedTuple):
    """How stiff and how steep the agents' costs are near given points, in the costs' own units."""

    least: float
    """The least curvature of the mean cost, among the directions in which it has any."""
    curvature: float
    """A typical curvature: the geometric mean of the mean cost's least and largest."""
    most: float
    """The largest curvature of any agent's cost."""
    condition: float
    """The largest ratio of curvatures within one agent's cost."""
    gradient: float
    """The largest gradient that an agent is likely to meet between there and the optimum."""
    drift: float
    """The largest rate at which an agent's gradient changes, per second."""


def decade(value: float) -> float:
    """The nearest power of ten."""
    return 10.0 ** round(math.log10(value))


def measure(local: Local, x: Array, quadratic: bool) -> Scales:
    """Costs that are not quadratic are measured across the distance still to go, so that kinks count too."""
    center = np.broadcast_to(x.mean(axis=0), x.shape)
    with np.errstate(all="ignore"):
        slopes = [local.gradient(x), local.gradient(center)]
        slope = np.nan_to_num(slopes[1].mean(axis=0), posinf=0.0, neginf=0.0)
        length = 0.0 if quadratic else _descent(local, center, slope)
        hessians = (
            local.hessian(x) if quadratic else _secants(local, x, max(length, np.ptp(x, axis=0).max()) / 2 or 0.5)
        )
        own = np.linalg.eigvalsh(hessians)
        mean = hessians.mean(axis=0)
        spectrum = np.linalg.eigvalsh(mean)
        most = own.max()
        steepness = float(np.linalg.norm(slope))
        reach = length or max(np.abs(x).max(), 1.0)
        along = max(steepness, np.abs(slopes[0]).max() * (not length)) / reach
        if spectrum[-1] > (0.0 if quadratic else 1e-6 * along):
            least = spectrum[spectrum > 1e-8 * spectrum[-1]][0]
            largest = max(spectrum[-1], along * bool(length))
        else:  # linear costs
            least = largest = along or 1.0
        ahead = center - np.linalg.solve(mean + 1e-3 * least * np.eye(len(mean)), slope).clip(-1e3 * reach, 1e3 * reach)
        if length or spectrum[-1] < least:
            ahead = center - length * slope / (steepness or 1.0)
        values, normals = local.inequalities(ahead)
        outside = np.nanmax(values / np.maximum(np.linalg.norm(normals, axis=2), 1e-9), initial=0.0)
        gradient = np.nanmax(np.abs([*slopes, local.gradient(ahead)])) + largest * (min(outside, 1e3 * reach) + 1)
        drift = np.nanmax(np.abs(local.gradient_rate(x)), initial=0.0)
    condition = (own[:, -1] / np.maximum(own[:, 0], 1e-12 * own[:, -1] + 1e-300)).max()
    return Scales(
        least=float(least),
        curvature=math.sqrt(least * largest),
        most=float(max(most, largest)),
        condition=float(max(condition, 1.0)),
        gradient=float(gradient),
        drift=float(drift),
    )


def _descent(local: Local, center: Array, slope: Array) -> float:
    """How far downhill the mean cost falls, to a factor of two; 0 if it does not, or never stops."""
    if not slope.any():
        return 0.0
    downhill = -slope / np.linalg.norm(slope)

    def falls(length: float) -> bool:
        try:
            return bool(local.gradient(center + length * downhill).mean(axis=0) @ downhill < 0)
        except (ValueError, ArithmeticError):  # outside the cost's domain
            return False

    farther = falls(1.0)
    for doubling in range(1, 21 if farther else 14):
        length = 2.0 ** (doubling if farther else -doubling)
        if falls(length) != farther:
            return length if farther else 2 * length
    return 0.0


def _secants(local: Local, x: Array, width: float) -> Array:
    try:
        rough = np.stack([local.gradient(x + e) - local.gradient(x - e) for e in width * np.eye(x.shape[1])], axis=1)
    except (ValueError, ArithmeticError):
        return local.hessian(x)
    return (rough + rough.swapaxes(1, 2)) / (4 * width) if np.isfinite(rough).all() else local.hessian(x)
