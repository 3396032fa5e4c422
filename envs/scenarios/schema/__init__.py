"""What a scenario may say, a file for each table. docs/scenarios.md describes every key."""

from flockopt.envs.scenarios.schema.conditions import Conditions
from flockopt.envs.scenarios.schema.course import Course
from flockopt.envs.scenarios.schema.drones import Drones
from flockopt.envs.scenarios.schema.fields import (
    FORMAT,
    MAX_ALTITUDE,
    MAX_COORDINATE,
    MAX_IN_TRANSIT,
    MAX_LINKS,
    MAX_OBSTACLES,
    MAX_WAYPOINTS,
    plain_key,
)
from flockopt.envs.scenarios.schema.network import Network
from flockopt.envs.scenarios.schema.paths import Obstacle, waypoint_problem
from flockopt.envs.scenarios.schema.settings import Settings
from flockopt.team import MAX_DRONES

__all__ = [
    "FORMAT",
    "MAX_ALTITUDE",
    "MAX_COORDINATE",
    "MAX_DRONES",
    "MAX_IN_TRANSIT",
    "MAX_LINKS",
    "MAX_OBSTACLES",
    "MAX_WAYPOINTS",
    "Conditions",
    "Course",
    "Drones",
    "Network",
    "Obstacle",
    "Settings",
    "plain_key",
    "waypoint_problem",
]
