"""What a scenario may say, a file for each table. docs/scenarios.md describes every key."""

from flockopt.envs.scenarios.schema.conditions import Conditions
from flockopt.envs.scenarios.schema.course import Course
from flockopt.envs.scenarios.schema.drones import Drones
from flockopt.envs.scenarios.schema.fields import (
    FORMAT,
    MAX_ALTITUDE,
    MAX_COORDINATE,
    MAX_IN_TRANSIT,
    MAX_KNOWN,
    MAX_LINKS,
    MAX_OBSTACLES,
    MAX_PATH_SPEED,
    MAX_PATH_TIME,
    MAX_WAYPOINTS,
    START_GAP,
    plain_key,
)
from flockopt.envs.scenarios.schema.network import NetworkKeys
from flockopt.envs.scenarios.schema.paths import Demand, Obstacle, PathKeys
from flockopt.envs.scenarios.schema.settings import GUIDES, Settings
from flockopt.team import MAX_DRONES

__all__ = [
    "FORMAT",
    "GUIDES",
    "MAX_ALTITUDE",
    "MAX_COORDINATE",
    "MAX_DRONES",
    "MAX_IN_TRANSIT",
    "MAX_KNOWN",
    "MAX_LINKS",
    "MAX_OBSTACLES",
    "MAX_PATH_SPEED",
    "MAX_PATH_TIME",
    "MAX_WAYPOINTS",
    "START_GAP",
    "Conditions",
    "Course",
    "Demand",
    "Drones",
    "NetworkKeys",
    "Obstacle",
    "PathKeys",
    "Settings",
    "plain_key",
]
