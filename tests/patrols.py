"""People who walk to and fro through the mazes of LSC-DR, as in the missions of DLSC-GC."""

from typing import NamedTuple

import networkx as nx
import numpy as np

import flockopt
from flockopt.envs import FlockVectorEnv

CELL, RADIUS, DURATION = 0.5, 0.2, 180
ENDS = {"sparse": [((-0.5, 1), (6, 4)), ((6, 4.5), (-0.5, 1.5))], "one-lane": [((-0.5, 1), (4.5, 3))]}


def shortest_walk(maze, start, end):
    """The corners of a shortest path over the free cells of the grid."""
    low, high = np.array(maze.conditions.geofence)[:, :2] / CELL
    grid = nx.grid_2d_graph(*(range(int(np.ceil(a)), int(b) + 1) for a, b in zip(low, high, strict=True)))
    for box in maze.obstacles:
        apart = np.abs(CELL * np.array(grid.nodes) - box.center[:2])
        inside = (apart < np.array(box.size[:2]) / 2).all(axis=1)
        grid.remove_nodes_from([cell for cell, taken in zip(list(grid), inside, strict=True) if taken])
    ends = [(round(x / CELL), round(y / CELL)) for x, y in (start, end)]
    return CELL * np.array(nx.shortest_path(grid, *ends))


def patrolled(maze, kind, speed):
    """The scenario `maze` with its patrols, 3 m of sensing and 180 s."""
    people = []
    for start, end in ENDS[kind]:
        walk = shortest_walk(maze, start, end)
        places = np.resize(np.vstack([walk, walk[-2:0:-1]]), (round(DURATION * speed / CELL) + 2, 2))
        waypoints = np.column_stack([np.arange(len(places)) * CELL / speed, places]).tolist()
        people.append({"shape": "cylinder", "radius": RADIUS, "interpolation": "linear", "waypoints": waypoints})
    obstacles = maze.to_dict()["obstacles"] + people
    return flockopt.load_scenario(maze, obstacles=obstacles, sensing_range=3, duration=DURATION)


class Outcome(NamedTuple):
    time: float  # by when the drones had arrived; NaN for never, and after a contact
    with_people: list  # contacts
    with_others: list


def _outcome(source, time, contacts):
    people = [hit for hit in contacts if hit.kind == "obstacle" and source.obstacles[hit.other].waypoints]
    return Outcome(np.nan if contacts else time, people, [hit for hit in contacts if hit not in people])


def fly_among_people(sources, controller="direct", safety=True, together=True, stay=False, worlds=5, watch=None):
    """An `Outcome` for each of some scenarios that differ only in obstacles, starts and goals.

    A flight ends at the first contact, since a drone that is hit can be knocked into something else. Unless they are
    to `stay`, it also ends when the drones have been at their goals: `together`, or each at some time. A patrol that
    walks through a goal lets nobody stay there. The next flight then takes its place among the `worlds`.
    """
    most = max(len(source.obstacles) for source in sources)
    far = [{"shape": "cylinder", "center": [200, 0], "radius": 0.1}] * most  # a batch has as many in every world
    keys = [source.to_dict() | {"on_collision": "continue"} for source in sources]
    padded = [flockopt.Scenario.from_dict(own | {"obstacles": (own["obstacles"] + far)[:most]}) for own in keys]
    worlds = min(worlds, len(sources))
    envs = FlockVectorEnv(worlds, padded[0], threads=1)
    policy = flockopt.make_controller(controller, envs, safety=safety)
    envs.reset(seed=0)
    policy.reset(seed=0)
    outcomes, flights, due = {}, np.arange(worlds), range(worlds)
    goals, reached = np.zeros((worlds, sources[0].num_drones, 2)), np.zeros((worlds, sources[0].num_drones), bool)
    times = np.full(worlds, np.nan)
    while len(outcomes) < len(sources):
        for w in due:
            envs._worlds.scenario = padded[flights[w]]
            observation = envs.reset(seed=[0] * worlds, options={"reset_mask": np.arange(worlds) == w})[0]
            goals[w], reached[w], times[w] = envs.state.target_position[w, :, :2], False, np.nan
        observation, _, terminated, truncated, info = envs.step(policy(observation))
        is_there = np.linalg.norm(observation["position"][..., :2] - goals, axis=2) < sources[0].tolerance
        reached = is_there if together else reached | is_there
        times = np.where(np.isnan(times) & reached.all(axis=1), observation["time"][:, 0], times)
        ended = terminated | truncated | (info["collisions"] > 0) | (np.isfinite(times) & (not stay))
        if watch:
            watch(envs, flights)
        due = []
        for w in np.flatnonzero(ended & (flights < len(sources))):
            outcomes[flights[w]] = _outcome(padded[flights[w]], times[w], envs.contacts[w])
            flights[w] = flights.max() + 1
            due += [w] * int(flights[w] < len(sources))
    envs.close()
    return [outcomes[k] for k in range(len(sources))]
