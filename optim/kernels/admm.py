"""One round of `ADMM`, compiled. Arrays are (M, D, d) for links and (M, d) for agents."""

from flockopt.arrays import Array
from flockopt.kernel import kernel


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
            old, new = stiffness[i, slot], penalty * weight[i, slot]
            for a in range(x.shape[1] if old != new or not heard[i, slot] else 0):
                if not heard[i, slot]:  # it pulls towards where the agent already is
                    z[i, slot, a] = new * x[i, a]
                elif new == 0:  # both ends hold the same two messages, so their forces are opposite
                    z[i, slot, a] = (values[i, slot, a] - offers[i, slot, a]) / 2
                else:
                    z[i, slot, a] += (new - old) * x[i, a]
            stiffness[i, slot] = new
            ridge[i] += new
            idle[i] += penalty if sender[i, slot] >= 0 and new == 0 else 0.0
        idle[i] = idle[i] if ridge[i] + idle[i] else penalty
        ridge[i] += idle[i]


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
            for a in range(z.shape[2] if fresh[i, slot] else 0):
                z[i, slot, a] += relaxation * (values[i, slot, a] - z[i, slot, a])
