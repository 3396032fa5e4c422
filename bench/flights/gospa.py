"""The error of a set of tracks: the generalized optimal sub-pattern assignment metric (GOSPA), with alpha = 2."""

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array

CUT_OFF = 1.0  # m


def gospa(tracks: Array, targets: Array) -> float:
    """Of order 1, between two sets of points: the distances of the best pairs, and half the cut-off for each other."""
    saved = np.maximum(CUT_OFF - scipy.spatial.distance.cdist(tracks, targets), 0.0)
    pairs = scipy.optimize.linear_sum_assignment(saved, maximize=True)
    return CUT_OFF / 2 * (len(tracks) + len(targets)) - float(saved[pairs].sum())
