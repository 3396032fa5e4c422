"""Small helpers on vectors that the planner, the filter and `dmpc` share."""

from flockopt.kernel import Vec, inlined, norm, scale


@inlined
def along_axis(axis: int, length: float) -> Vec:
    return (length if axis == 0 else 0.0, length if axis == 1 else 0.0, length if axis == 2 else 0.0)


@inlined
def horizontal(a: Vec) -> Vec:
    return (a[0], a[1], 0.0)


@inlined
def flyable(planar: bool, a: Vec) -> Vec:
    """The part of `a` along which the drones are free to move."""
    return horizontal(a) if planar else a


@inlined
def unit(a: Vec) -> Vec:
    """`a` at length one, or zero."""
    return scale(a, 1 / max(norm(a), 1e-9))
