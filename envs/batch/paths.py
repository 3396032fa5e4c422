"""Reading a packed path at a moment of the flight."""

from flockopt.arrays import Array
from flockopt.kernel import inlined


@inlined
def evaluate(first: Array, knots: Array, pieces: Array, cursor: Array, path: int, time: float, out: Array) -> None:
    """Write the position and velocity of one path into `out` (6,). `cursor` remembers each path's last piece."""
    begin, end = first[path], first[path + 1] - 1
    low = max(cursor[path], begin)
    while low > begin and knots[low] >= time:
        low -= 1
    while low < end and knots[low + 1] < time:
        low += 1
    cursor[path], moving = low, time >= knots[low]
    s = max(time - knots[low], 0.0)
    for axis in range(3):
        a, b, c = pieces[low, 0, axis], pieces[low, 1, axis], pieces[low, 2, axis]
        out[axis] = ((a * s + b) * s + c) * s + pieces[low, 3, axis]
        out[3 + axis] = (3 * a * s + 2 * b) * s + c if moving else 0.0
