"""Controllers: a policy for each algorithm, baselines, learned policies and the safety filter.

They read observations and a `Team`, and never touch a simulator, so they can command real drones:
`make_agent` gives one for a single drone, which talks in packets.
"""

from flockopt.controllers.agent.agent import Agent, make_agent
from flockopt.controllers.agent.mailbox import PacketCounts
from flockopt.controllers.agent.rows import ObservationBuilder
from flockopt.controllers.assembly.drone import DroneController
from flockopt.controllers.assembly.factory import make_controller
from flockopt.controllers.assembly.registry import list_controllers, register_controller
from flockopt.controllers.catalog import add_built_ins
from flockopt.controllers.contract import Controller, Traffic
from flockopt.controllers.navigation.planner import Planner
from flockopt.controllers.safety.filter import SafetyFilter

__all__ = [
    "Agent",
    "Controller",
    "DroneController",
    "ObservationBuilder",
    "PacketCounts",
    "Planner",
    "SafetyFilter",
    "Traffic",
    "list_controllers",
    "make_agent",
    "make_controller",
    "register_controller",
]

add_built_ins()
