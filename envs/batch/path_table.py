"""Writing paths into the table that the worlds of a batch share.

Every world has the same room for path p: pieces `first[p]` to `first[p + 1]`. A path that needs less
is padded with pieces that begin at infinity, and one that needs more makes the table grow.
"""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.records import EpisodeState
from flockopt.envs.scenarios import splines
from flockopt.envs.scenarios.layout import Paths
from flockopt.errors import InputError

MAX_BATCH_WAYPOINTS = 50_000_000


def check_waypoints(count: int) -> None:
    if count > MAX_BATCH_WAYPOINTS:
        raise InputError(f"over the limit of {MAX_BATCH_WAYPOINTS:,} waypoints in all; use fewer or shorter worlds")


def write_paths(episode: EpisodeState, w: int, paths: list[Paths]) -> EpisodeState:
    """Give world `w` these paths. Returns `episode`, or its successor if the table had to grow."""
    first, knots, pieces = splines.pack(paths)
    episode.current[:, w] = 0
    if first.tobytes() == episode.first.tobytes():
        episode.knots[w] = knots
        episode.pieces[w] = pieces
        return episode
    if (np.diff(first) > np.diff(episode.first)).any():
        episode = _grown(episode, np.maximum(np.diff(first), np.diff(episode.first)))
    columns = _columns(first, episode.first)
    episode.knots[w] = math.inf
    episode.knots[w, columns] = knots
    episode.pieces[w, columns] = pieces
    return episode


def _columns(first: Array, into: Array) -> Array:
    """Where the pieces of a table laid out by `first` go in a roomier one laid out by `into`."""
    return np.arange(first[-1]) + np.repeat(into[:-1] - first[:-1], np.diff(first))


def _grown(episode: EpisodeState, lengths: Array) -> EpisodeState:
    first = np.concatenate([[0], np.cumsum(lengths)])
    worlds = len(episode.knots)
    check_waypoints(worlds * int(first[-1]))
    knots = np.full((worlds, first[-1]), math.inf)
    pieces = np.zeros((worlds, first[-1], *episode.pieces.shape[2:]))
    columns = _columns(episode.first, first)
    knots[:, columns] = episode.knots
    pieces[:, columns] = episode.pieces
    return episode._replace(first=first, knots=knots, pieces=pieces, current=np.zeros_like(episode.current))
