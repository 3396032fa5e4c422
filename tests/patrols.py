"""People who walk to and fro through the mazes of LSC-DR, as in the missions of DLSC-GC."""

from typing import NamedTuple

import networkx as nx
import numpy as np

import flockopt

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
    time: float  # when every drone was first at its goal; NaN for never
    with_people: list  # contacts
    with_others: list


def fly_among_people(source, controller="direct", safety=True, seed=0, watch=None):
    """Fly until all drones are at their goals at once, or to the first contact.

    A patrol that walks through a goal lets nobody stay there. Only a drone that a person has hit can be knocked
    into something else, so a flight ends at a contact, and counts every one of that control step.
    """
    env = flockopt.make_env(source, physics="fast")
    policy = flockopt.make_controller(controller, env, safety=safety)
    observation = env.reset(seed=seed)[0]
    policy.reset(seed=seed)
    has_arrived = has_ended = False
    while not (has_arrived or has_ended):
        observation, _, terminated, truncated, info = env.step(policy(observation))
        has_arrived = info["max_slot_error"] < source.tolerance
        has_ended = terminated or truncated
        if watch:
            watch(env, policy, observation)
    contacts = env.unwrapped.contacts
    obstacles = env.unwrapped.resolved_scenario().obstacles if contacts else ()
    people = [hit for hit in contacts if hit.kind == "obstacle" and obstacles[hit.other].waypoints]
    time = float(observation["time"][0]) if has_arrived and not contacts else np.nan
    return Outcome(time, people, [hit for hit in contacts if hit not in people])
