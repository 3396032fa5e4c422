"""One round of `ADMM`, compiled. Arrays are (M, D, d) for links and (M, d) for agents."""

from flockopt.arrays import Array
from flockopt.kernel import inlined, kernel


@kernel
def open_links(
    sender: Array,
    weight: Array,
    heard: Array,
    values: Array,
    penalty: float,
    x: Array,
    z: Array,
    offers: Array,
    stiffness: Array,
    idle: Array,
    ridge: Array,
) -> None:
    """Follow the links as they come and go. z is a link's force plus its stiffness times the agreed point.

    `idle` is the stiffness with which an agent holds on to its own last point, in place of links that are down.
    """
    for i in range(len(x)):
        idle[i] = ridge[i] = 0.0
        for slot in range(sender.shape[1]):
            old = stiffness[i, slot]
            new = penalty * weight[i, slot]
            if old != new or not heard[i, slot]:
                _restiffen(z[i, slot], old, new, heard[i, slot], values[i, slot], offers[i, slot], x[i])
            stiffness[i, slot] = new
            ridge[i] += new
            if sender[i, slot] >= 0 and new == 0:
                idle[i] += penalty
        if ridge[i] + idle[i] == 0:
            idle[i] = penalty
        ridge[i] += idle[i]


@inlined
def _restiffen(z: Array, old: float, new: float, heard: bool, theirs: Array, own: Array, x: Array) -> None:
    """Keep a link's force while its stiffness changes. `theirs` and `own` are its ends' last messages."""
    for a in range(len(x)):
        if not heard:  # it pulls towards where the agent already is
            z[a] = new * x[a]
        elif new == 0:  # both ends hold the same two messages, so their forces are opposite
            z[a] = (theirs[a] - own[a]) / 2
        else:
            z[a] += (new - old) * x[a]


@kernel
def gather(z: Array, idle: Array, x: Array, linear: Array) -> None:
    for i in range(len(x)):
        total = linear[i]
        for a in range(len(total)):
            total[a] = idle[i] * x[i, a]
        for slot in range(z.shape[1]):
            for a in range(len(total)):
                total[a] += z[i, slot, a]


@kernel
def offer(z: Array, stiffness: Array, x: Array, offers: Array) -> None:
    for i in range(len(x)):
        for slot in range(z.shape[1]):
            twice = 2 * stiffness[i, slot]
            for a in range(x.shape[1]):
                offers[i, slot, a] = twice * x[i, a] - z[i, slot, a]


@kernel
def relax(z: Array, fresh: Array, values: Array, relaxation: float) -> None:
    for i in range(len(z)):
        for slot in range(z.shape[1]):
            if fresh[i, slot]:
                for a in range(z.shape[2]):
                    z[i, slot, a] += relaxation * (values[i, slot, a] - z[i, slot, a])
