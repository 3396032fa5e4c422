"""The built-in tasks, by name."""

from flockopt.envs.contract.registry import add_built_in
from flockopt.envs.tasks.allocate import Allocate
from flockopt.envs.tasks.assign import Assign
from flockopt.envs.tasks.navigate import Navigate
from flockopt.envs.tasks.squeeze import Squeeze
from flockopt.envs.tasks.tether import Tether
from flockopt.envs.tasks.track import Track
from flockopt.envs.tasks.watch import Watch


def add_built_ins() -> None:
    add_built_in("track", Track)
    add_built_in("navigate", Navigate)
    add_built_in("allocate", Allocate)
    add_built_in("watch", Watch)
    add_built_in("assign", Assign)
    add_built_in("squeeze", Squeeze)
    add_built_in("tether", Tether)
