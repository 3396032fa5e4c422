"""A user's `Task` and `Sensor`."""

import copy
import os
import pickle
import runpy
import subprocess
import sys
from typing import Annotated

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pydantic import Field
from scipy.optimize import minimize
from support import ROOT, measure

import flockopt
from flockopt import optim
from flockopt.envs import FlockVectorEnv
from flockopt.envs.contract import registry

EXAMPLES = ROOT / "examples"
ROBUST, COVER, ENCIRCLE = (
    f"{EXAMPLES}/{name}" for name in ("robust.py:Robust", "cover_area.py:Cover", "encircle.py:Encircle")
)


class Spread(flockopt.Task):
    least: Annotated[float, Field(gt=0)] = 0.1

    def start(self, state):
        self.steps = 0
        self.lucky = self.rng.random()

    def keys(self):
        return {"lucky": (), "rank": flockopt.Key((), np.int32)}

    def observe(self, state):
        return {"lucky": np.full(len(state.position), self.lucky), "rank": state.position[:, 0].argsort().argsort()}

    def metrics(self, state):
        return {"width": np.ptp(state.position[:, 0])}

    def final_metrics(self, state):
        return {"steps": self.steps}

    def move_targets(self, state):
        self.steps += 1
        return state.target_position[:, :2] + [0.01, 0]

    def success(self, state):
        return np.ptp(state.position[:, 0]) > self.least

    def reward(self, state):
        return state.position[:, 0]

    def marks(self, state):
        return [flockopt.Mark.point(place, i) for i, place in enumerate(state.position[: self.steps % 4])]


# Starts from which no two drones cross on their way into formation, so that a short flight measures the optimum alone.
RING = [[0.4 + 0.8 * np.cos(angle), 0.3 + 0.8 * np.sin(angle), 1.0] for angle in np.arange(5) * 2 * np.pi / 5]


@pytest.mark.parametrize("name", [pytest.param("robust", marks=pytest.mark.long), "cover_area", "encircle", "capture"])
def test_the_examples_are_short_succeed_and_stand_in_the_manual(name, capsys):
    text = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8")
    assert len(text.splitlines()) <= 40
    page = (ROOT / "docs/own-task.md").read_text(encoding="utf-8")
    assert f"```py\n{text}```" in page or f"(../examples/{name}.py)" in page
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith("True")


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize("controller", ["admm", "gradient-tracking", "finite-time", "dmpc", "orca"])
def test_the_flown_optimum_of_a_robust_cost_is_scipys(controller):
    points = np.array([[0, 0], [0.3, 0.1], [0.1, 0.4], [-0.2, 0.2], [4.0, 3.0]])
    targets = [{"waypoints": [[0, *point, 1]]} for point in points]
    start = {"duration": 8} if controller == "orca" else {"duration": 4, "start": RING}  # ORCA jams on a symmetric one
    flight = flockopt.fly("open", controller, task=ROBUST, physics="fast", targets=targets, **start)
    best = minimize(lambda x: np.sqrt(((x - points) ** 2).sum(axis=1) + 0.04).sum(), points[0], tol=1e-12).x
    assert np.linalg.norm(best - points.mean(axis=0)) > 0.5
    assert flight["optimal_position"][-1, :, :2].mean(axis=0) == pytest.approx(best, abs=1e-4)
    assert np.linalg.norm(flight["position"][-1, :, :2].mean(axis=0) - best) < 0.002
    assert flight.metrics["success"]


class Track(flockopt.Task):
    problem = "consensus"

    def cost(self, row):
        target = row["target_center"][..., : self.team.dim].astype(float)
        return optim.Quadratic(2.0, -2.0 * target)


@pytest.mark.parametrize("name", ["open", "airspace"])
def test_track_written_outside_gives_the_built_in_places_errors_and_reward(name):
    ours, theirs = FlockVectorEnv(3, name), FlockVectorEnv(3, name, task=Track)
    policy, obs = flockopt.make_controller("admm", ours), ours.reset(seed=0)[0]
    theirs.reset(seed=0)
    for _ in range(50):
        action = policy(obs)
        (obs, reward, *_), (_, own_reward, *_) = ours.step(action), theirs.step(action)
        assert theirs.state.optimal_position == pytest.approx(ours.state.optimal_position, abs=1e-6)
        assert own_reward == pytest.approx(reward, abs=1e-5)


@pytest.mark.parametrize(("problem", "name"), [("coupled", "escort"), ("allocation", "payload")])
def test_the_other_kinds_of_problem_give_the_built_in_places(problem, name):
    def cost(self, row):
        curvature = 2.0 * float(row.get("weight", 1.0))
        return optim.Quadratic(curvature, -curvature * row["target_center"][: self.team.dim].astype(float))

    own = type("Own", (flockopt.Task,), {"problem": problem, "cost": cost})
    theirs, ours = (flockopt.fly(name, physics="fast", duration=5, **keys) for keys in ({"task": own}, {}))
    assert theirs["optimal_position"] == pytest.approx(ours["optimal_position"], abs=1e-4)
    assert theirs.metrics["final_error"] < ours.metrics["final_error"] + 0.05


def test_a_private_constraint_binds_the_team_or_the_method_is_refused():
    class Tethered(Track):
        def constraints(self, row):
            return [optim.Ball([0, 0], 0.5)]

    keys = {"task": Tethered, "physics": "fast", "duration": 4, "targets": [{"waypoints": [[0, 2, 0, 1]]}] * 5}
    flight = flockopt.fly("open", "admm", start=RING, **keys)
    assert flight["position"][-1, :, :2].mean(axis=0) == pytest.approx([0.5, 0], abs=0.01)
    with pytest.raises(flockopt.InputError, match=r"constraints|inequalities"):
        flockopt.fly("open", "gradient-tracking", **keys)
    with pytest.raises(flockopt.PairingError, match="poses no problem"):
        flockopt.fly("open", "admm", task=Spread)


def test_a_task_with_no_optimum_is_judged_by_itself_and_replays_without_its_code(tmp_path):
    flight = flockopt.fly("open", task=Spread, physics="fast", duration=1)
    metrics = flight.metrics
    assert metrics["width"] == pytest.approx(np.ptp(flight["position"][..., 0], axis=1).mean())
    assert (metrics["success"], metrics["steps"], metrics["slot_error"], metrics["arrived"]) == (True, 48, None, None)
    assert measure("open", task=Spread, duration=1, least=50)["failure"] == "goal not met"
    assert np.count_nonzero(flight["marks"][:4, :, 0], axis=1).tolist() == [1, 2, 3, 0]
    flight.save(tmp_path / "own.npz")
    replay = [sys.executable, "-P", "-m", "flockopt.scripts.main", "replay", "own.npz", "--plot", "own.png"]
    subprocess.run(replay, cwd=tmp_path, check=True)
    stored = flockopt.Rollout.load(tmp_path / "own.npz")
    with pytest.raises(flockopt.ScenarioError, match="without the code of task 'Spread'"):
        flockopt.fly(stored.scenario)
    assert measure(stored.scenario, task=Spread)["width"] == pytest.approx(metrics["width"], abs=0.01)


def test_hooks_reach_the_observation_and_the_reward_on_every_face():
    env = flockopt.make_env("open", task=Spread, physics="fast")
    check_env(env.unwrapped, skip_render_check=True)
    envs = gym.make_vec("flockopt/Track-v0", 2, task=Spread)
    agents = flockopt.parallel_env("open", task=Spread, physics="fast")
    for face, seed in ((env, 4), (envs, 3), (agents, 4)):
        face.reset(seed=seed)
    env = pickle.loads(pickle.dumps(copy.deepcopy(env)))
    obs, reward, _, _, info = env.step(np.zeros((5, 3)))
    all_obs, _, _, _, infos = envs.step(np.zeros((2, 5, 3)))
    rewards = agents.step(dict.fromkeys(agents.agents, np.zeros(3)))[1]
    assert obs["target_center_velocity"][:, 0] == pytest.approx(0.48)
    assert sorted(obs["rank"]) == [0, 1, 2, 3, 4] and obs["rank"].dtype == np.int32
    assert all_obs["lucky"][0, 0] != all_obs["lucky"][1, 0] == obs["lucky"][0]
    assert infos["rewards"][1] == pytest.approx(obs["position"][:, 0], abs=1e-6) == list(rewards.values())
    assert reward == pytest.approx(info["reward_terms"]["task"]) == infos["rewards"][1].mean()
    assert "slot_error" not in info and info["width"] == infos["width"][1]


def test_a_task_is_found_by_name_and_its_settings_are_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_REGISTRY", dict(registry._REGISTRY))
    flockopt.register_task("My Spread", Spread(least=50))
    head = 'task = "my-spread"\nduration = 0.1\n[[targets]]\npattern = "flock"\n'
    (tmp_path / "own.toml").write_text(head)
    assert not measure(tmp_path / "own.toml")["success"]
    assert measure(tmp_path / "own.toml", **{"task.least": 0.1})["success"]
    for text, message in (
        (f"{head}[task_settings]\nlest = 1", "task_settings.lest: unknown setting 'lest'. Did you mean 'least'"),
        (f"{head}[task_settings]\nleast = -1", "task_settings.least: must be greater than 0"),
        (f"{head}[task_settings]\nleast = true", "must be a number"),
        (head.replace("my-spread", ROBUST), "a scenario may not load code"),
    ):
        (tmp_path / "own.toml").write_text(text)
        with pytest.raises(flockopt.ScenarioError, match=message):
            flockopt.load_scenario(tmp_path / "own.toml")
    with pytest.raises(flockopt.InputError, match="Did you mean 'least'"):
        measure("open", task=Spread, lest=1)


def test_an_installed_package_adds_a_task(tmp_path, cli):
    (tmp_path / "own-1.0.dist-info").mkdir()
    (tmp_path / "own-1.0.dist-info/METADATA").write_text("Name: own\nVersion: 1.0\n")
    (tmp_path / "own-1.0.dist-info/entry_points.txt").write_text("[flockopt.tasks]\ncover = cover_area:Cover\n")
    path = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(EXAMPLES), os.environ["PYTHONPATH"]])}
    done = cli(
        "run", "--scenario", "open", "--task", "cover", "--physics", "fast", "--set", "duration=0.2", "--json", env=path
    )
    assert '"cost"' in done.stdout


def test_a_sensor_is_given_to_an_environment_and_its_noise_follows_the_seed():
    radar = runpy.run_path(str(EXAMPLES / "encircle.py"))["Radar"]()
    envs, env = FlockVectorEnv(2, "open", sensors=[radar]), flockopt.make_env("open", physics="fast", sensors=[radar])
    obs, state = env.reset(seed=1)[0], env.unwrapped.state
    assert np.array_equal(envs.reset(seed=0)[0]["radar"][1], obs["radar"])
    miss = obs["radar"][:, 0] - np.linalg.norm(state.target_position[0] - state.position, axis=1)
    assert 0 < np.abs(miss).max() < 0.05
    with pytest.raises(flockopt.InputError, match="already has a key 'radar'"):
        FlockVectorEnv(1, "open", sensors=[radar, radar])


def broken(base=Track, **hooks):
    return type("Broken", (base,), hooks)


def test_an_exception_names_the_hook_the_drone_and_the_time():
    def cost(self, row):
        late = row["time"] > 0.11 and np.array_equal(row["link_id"], [1, 3])
        return Track.cost(self, {} if late else row)

    with pytest.raises(flockopt.HookError, match=r"Broken.cost failed for drone 2 at t = 0.125 s: KeyError"):
        measure("open", task=broken(cost=cost))
    with pytest.raises(flockopt.HookError, match=r"Broken.metrics failed at t = 0.000 s: ZeroDivisionError"):
        measure("open", task=broken(metrics=lambda self, state: 1 / 0))


TRUTH = {}


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        (
            {
                "start": lambda self, state: TRUTH.update(center=state.position[:, :2].mean(axis=0)),
                "cost": lambda self, row: optim.Quadratic(2.0, -2.0 * TRUTH.get("center", 0.0)),
            },
            "not local",
        ),
        ({"cost": lambda self, row: optim.Function(lambda x: x @ x, lambda x: 2.1 * x)}, "wrong gradient|gradient"),
        ({"cost": lambda self, row: optim.Quadratic(2.0, np.random.default_rng().random(2))}, "not deterministic"),
        ({"reward": lambda self, state: np.random.default_rng().random()}, "not deterministic.*reward"),
        ({"reward": lambda self, state: np.zeros(3)}, r"Broken.reward must return shape \(5,\) or one number"),
        ({"keys": lambda self: {"a": (2,)}, "observe": lambda self, state: {"a": state.position}}, r"\(5, 2\) for 'a'"),
        ({"move_targets": lambda self, state: state.target_position * np.nan}, "move_targets returned NaN"),
        ({"metrics": lambda self, state: {"coverage": 1}}, "name of a built-in"),
        ({"cost": lambda self, row: lambda x: x}, "one number|cost failed"),
    ],
)
def test_check_task_finds_the_fault(hooks, message):
    with pytest.raises(AssertionError, match=message):
        flockopt.check_task(broken(**hooks))


@pytest.mark.parametrize("task", [Spread, Track, COVER, "watch", "assign"], ids=lambda task: str(task)[-8:])
def test_check_task_passes_sound_tasks(task):
    assert flockopt.check_task(task) is None


def test_the_pytest_checks_take_a_task():
    flockopt.check_controller("admm", task=Track)
    with pytest.raises(AssertionError, match=r"goal not met.*width"):
        flockopt.assert_collision_free_tracking("direct", task=Spread, least=50, duration=0.5, physics="fast")


def test_a_target_that_is_set_in_every_step_has_a_velocity_and_a_jump_has_none():
    env = flockopt.make_env("swap", physics="fast", num_drones=2).unwrapped
    env.reset(seed=0)

    def speed(*move):
        if move:
            env.set_target(0, *move)
        return env.step(np.zeros((2, 3)))[0]["target_center_velocity"][0, 0]

    speed()
    assert [speed([x, 0]) for x in (5, 5.01, 5.02, 5.02, 5.02, 5.2)] == pytest.approx([0, 0.48, 0.48, 0, 0, 0])
    assert [speed([5.2, 0], [0.3, 0]), speed()] == pytest.approx([0.3, 0])
