"""Follows every row of "Where to add" in docs/architecture.md on a copy of the source, and flies the result."""

import os
import shutil
import subprocess
import sys

from support import ROOT

FILES = {
    "envs/tasks/gather.py": """
from flockopt.envs.contract.task import BatchTask

class Gather(BatchTask):
    problem = "consensus"

    def update_batch(self, batch):
        center = batch.target_center[batch.worlds].mean(axis=1, keepdims=True)
        batch.places[batch.worlds] = center + batch.offset[batch.worlds]
""",
    "envs/sensing/altimeter.py": """
from flockopt.envs.contract.sensor import Sensor

class Altimeter(Sensor):
    def keys(self):
        return {"height": ()}

    def sense(self, state, rng):
        return {"height": state.position[:, 2]}
""",
    "envs/physics/kinematic.py": """
from flockopt.envs.physics.engine import Engine

class KinematicEngine(Engine):
    def advance(self, worlds):
        self.sim.body[worlds, :, :3] += self.sim.command[worlds] / 48
""",
    "optim/algorithms/descent.py": """
from flockopt.optim.contract import Algorithm, State

class Descent(Algorithm):
    def start(self, x, step):
        return State(x=x)

    def send(self, state, step):
        return state.x

    def receive(self, state, step):
        state.x = state.x - 0.3 * step.inbox.disagreement(state.x) - 0.02 * step.local.gradient(state.x)
""",
    "controllers/baselines/eastward.py": """
import numpy as np
from flockopt.controllers.contract import Controller

class Eastward(Controller):
    def command(self, obs):
        return np.tile([0.48, 0.0, 0.0], (len(obs["time"]), 1))
""",
    "assets/scenarios/meeting.toml": """
task = "gather"
duration = 0.25
drones = { count = 3, altimeter = true }
targets = [{ pattern = "flock" }]
""",
}
LINES = [  # a file, the line after which to write, and what
    (
        "envs/tasks/catalog.py",
        "def add_built_ins() -> None:",
        "    from .gather import Gather; add_built_in('gather', Gather)",
    ),
    ("team.py", "TASK_PROBLEMS = {", "    'gather': 'consensus',"),
    ("envs/scenarios/schema/drones.py", "class Drones(Table):", "    altimeter: bool = False"),
    (
        "envs/batch/assembly.py",
        "    sensors: list[Sensor] = []",
        "    from ..sensing.altimeter import Altimeter; sensors += [Altimeter()] * scenario.drones.altimeter",
    ),
    ("envs/physics/engine.py", "class Engine(ABC):", "    ENGINES['kinematic'] = 'kinematic:KinematicEngine'"),
    ("optim/__init__.py", "import ADMM", "from flockopt.optim.algorithms.descent import Descent"),
    (
        "controllers/catalog.py",
        "def add_built_ins() -> None:",
        "    from .baselines.eastward import Eastward; add_built_in('eastward', Eastward)",
    ),
]
PROGRAM = """
import gymnasium, numpy as np, flockopt

env = gymnasium.make("flockopt/Gather-v0", scenario="meeting", physics="kinematic")
assert env.reset(seed=0)[0]["height"].tolist() == [1, 1, 1]
east = flockopt.fly("meeting", "eastward", physics="kinematic", safety=False)["position"]
assert np.allclose(np.diff(east[:, :, 0], axis=0), 0.01)
for controller in (None, "gradient-tracking", "direct", flockopt.optim.Descent):
    errors = flockopt.fly("meeting", controller, physics="kinematic", safety=False)["slot_error"]
    assert errors[-1] < errors[0], controller
"""


def test_each_recipe_gives_something_that_flies(tmp_path):
    package, ignore = tmp_path / "flockopt", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "core", package, ignore=ignore)
    for name in ("assets", "optim", "envs", "controllers", "bench"):
        shutil.copytree(ROOT / name, package / name, ignore=ignore)
    for name, text in FILES.items():
        (package / name).write_text(text, encoding="utf-8")
    for name, anchor, line in LINES:
        text = (package / name).read_text(encoding="utf-8")
        assert f"{anchor}\n" in text, name
        (package / name).write_text(text.replace(f"{anchor}\n", f"{anchor}\n{line}\n", 1), encoding="utf-8")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # the edit of team.py would compile every kernel anew
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, check=True)
