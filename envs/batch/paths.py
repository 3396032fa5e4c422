"""Reading a packed path at a moment of the flight."""

import math

from flockopt.arrays import Array
from flockopt.envs.records import PATH_VELOCITY, EpisodeState
from flockopt.kernel import inlined, subroutine


@subroutine
def _fetch(episode: EpisodeState, w: int, path: int, time: float) -> None:
    """Copy the piece that holds `time` into `episode.current`, where reading it takes no search and no far memory."""
    knots = episode.knots[w]
    piece = episode.current[path, w]
    begin = episode.first[path]
    end = episode.first[path + 1]
    low = min(max(piece.index, begin), end - 1)
    while low > begin and knots[low] >= time:
        low -= 1
    while low < end - 1 and knots[low + 1] < time:
        low += 1
    piece.index = low
    piece.origin = knots[low]
    piece.after = knots[low] if low > begin else -math.inf
    piece.until = knots[low + 1] if low < end - 1 else math.inf
    for power in range(4):
        for axis in range(3):
            piece.cubic[power, axis] = episode.pieces[w, low, power, axis]


@inlined
def evaluate(episode: EpisodeState, w: int, path: int, time: float, out: Array, at: int) -> None:
    """Write the position and velocity of one path into the six columns of `out` from `at` on."""
    piece = episode.current[path, w]
    if not piece.after < time <= piece.until:
        _fetch(episode, w, path, time)
    s = max(time - piece.origin, 0.0)
    cubic = piece.cubic
    for axis in range(3):
        a = cubic[0, axis]
        b = cubic[1, axis]
        c = cubic[2, axis]
        out[at + axis] = ((a * s + b) * s + c) * s + cubic[3, axis]
        out[at + PATH_VELOCITY + axis] = (3 * a * s + 2 * b) * s + c if time >= piece.origin else 0.0
