"""People in the open who heed nobody: random walkers, and recorded crowds. docs/people.md describes both."""

import numpy as np
from support import scenario

RADIUS, SIGHT = 0.25, 3.0
HALF_SIDE, WALKERS, SECONDS = 5.0, 6, 30
# The range of a leg's speed, and the share of legs that end in a stop.
GAITS = {"mixed": ((0.5, 1.4), 0.25), "brisk": ((1.4, 1.4), 0.0)}
FRAME_RATE, CROSSING_TIME = 25, 60


def person(waypoints, **keys):
    return {"shape": "cylinder", "radius": RADIUS, "interpolation": "linear", "waypoints": waypoints} | keys


def random_walk(rng, start, gait):
    """Straight legs of 1 to 4 s in any direction that stays in the square. The velocity changes in an instant."""
    speeds, stops = GAITS[gait]
    rows = [np.array([0, *start])]
    while rows[-1][0] < SECONDS:
        seconds, speed, angle = rng.uniform(1, 4), rng.uniform(*speeds), rng.uniform(0, 2 * np.pi)
        end = rows[-1] + seconds * np.array([1, speed * np.cos(angle), speed * np.sin(angle)])
        if np.abs(end[1:]).max() < HALF_SIDE:
            rows.append(end)
            if rng.random() < stops:
                rows.append(end + np.array([rng.uniform(1, 3), 0, 0]))
    return np.array(rows).tolist()


def among_walkers(seed, gait="mixed"):
    """Five drones fly 6 m across the square, and hold their goals in it. Nobody starts within 2 m of a drone."""
    rng = np.random.default_rng(seed)
    starts = np.column_stack([np.full(5, -3.0), np.arange(-2.0, 3)])
    places = rng.uniform(-HALF_SIDE, HALF_SIDE, (100, 2))
    places = places[np.linalg.norm(places[:, None] - starts, axis=2).min(axis=1) > 2][:WALKERS]
    return scenario(
        starts.tolist(),
        (starts * [-1, 1]).tolist(),
        drones={"sensing_range": SIGHT},
        obstacles=[person(random_walk(rng, place, gait)) for place in places],
        duration=SECONDS,
    )


def walked_in_and_out(path):
    """A recorded person is there only while the camera saw them. Let this one come from 20 m away, and go as far."""
    k = min(3, len(path) - 1)
    ways = path[k, 1:] - path[0, 1:], path[-1, 1:] - path[-1 - k, 1:]
    coming, going = ([15, *(20 * way / max(np.linalg.norm(way), 1e-9))] for way in ways)
    return np.vstack([path[0] - coming, path, path[-1] + going])


def crowd_from(rows, rng):
    """The paths from the time of a random row on, so that busy moments are the likelier."""
    times = rows[:, 0] / FRAME_RATE
    times -= rng.choice(times[times < times.max() - CROSSING_TIME])
    is_near = (times > -1) & (times < CROSSING_TIME)
    paths = [np.column_stack([times, rows[:, 2:]])[is_near & (rows[:, 1] == k)] for k in np.unique(rows[is_near, 1])]
    return [path for path in paths if len(path) > 1 and path[-1, 0] > 0]


def across_crowd(rows, seed, walk_in=False):
    """Five drones, 1 m apart, cross a recording of (frame, id, x, y) along y, from 1 m outside it to 1 m outside it.

    A moment at which somebody is within 1 m of a start is drawn again.
    """
    rng = np.random.default_rng(seed)
    x = np.median(rows[:, 2]) + np.arange(-2, 3)
    while True:
        paths = [walked_in_and_out(path) if walk_in else path for path in crowd_from(rows, rng)]
        sides = rng.permutation([rows[:, 3].min() - 1, rows[:, 3].max() + 1])
        starts, goals = (np.column_stack([x, np.full(5, y)]) for y in sides)
        places = [[np.interp(0, path[:, 0], axis) for axis in path.T[1:]] for path in paths if path[0, 0] <= 0]
        if all(np.linalg.norm(starts - place, axis=1).min() >= 1 for place in places):
            break
    return scenario(
        starts.tolist(),
        goals.tolist(),
        drones={"sensing_range": SIGHT},
        obstacles=[person(path.tolist(), vanish=True) for path in paths],
        duration=CROSSING_TIME,
    )
