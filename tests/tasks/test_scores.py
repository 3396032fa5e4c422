"""Nothing is scored that did not happen: misspelt hooks, empty teams, and a user's own numbers."""

import numpy as np
import pytest
from support import measure, scenario

import flockopt
from flockopt import live, optim
from flockopt.bench import Results
from flockopt.bench.comparison import tables
from flockopt.bench.comparison.statistics import summarize
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.bench.flights.units import flight_rows
from flockopt.envs import BatchTask, FlockVectorEnv

BASES = (flockopt.Task, BatchTask, flockopt.Sensor, flockopt.Controller, flockopt.DroneController, optim.Algorithm)


def anything(self, *arguments):
    return None


@pytest.mark.parametrize("base", [*BASES, flockopt.SafetyFilter, optim.Function, optim.Phi, optim.Local, live.Clock])
def test_every_hook_with_a_letter_doubled_is_refused(base):
    hooks = [name for name in dir(base) if not name.startswith("_") and callable(getattr(base, name))]
    assert hooks
    for hook in hooks:
        with pytest.raises(flockopt.InputError, match=f"Typo.{hook[0] + hook} is never used: did you mean '{hook}'"):
            type("Typo", (base,), {hook[0] + hook: anything})()


@pytest.mark.parametrize(
    ("name", "value", "meant"),
    [
        ("sucess", anything, "success"),
        ("is_success", anything, "success"),
        ("compute_reward", anything, "reward"),
        ("cots", anything, "cost"),
        ("moveTargets", anything, "move_targets"),
        ("terminate", anything, "terminated"),
        ("problems", ("consensus",), "problem"),
        ("sensor", [], "sensors"),
        ("hand_out_targets", False, "hands_out_targets"),
    ],
)
def test_a_near_miss_is_refused_wherever_the_task_is_used(name, value, meant):
    typo = type("Typo", (flockopt.Task,), {name: value})
    with pytest.raises(AssertionError, match=f"did you mean '{meant}'"):
        flockopt.check_task(typo)
    with pytest.raises(flockopt.InputError, match=f"did you mean '{meant}'"):
        flockopt.make_env("open", task=type("Child", (typo,), {}))


def test_a_hook_that_would_be_ignored_is_refused():
    with pytest.raises(flockopt.InputError, match="reward must be a method"):
        type("Typo", (flockopt.Task,), {"reward": 1.0})()
    with pytest.raises(flockopt.InputError, match="a BatchTask has hooks of its own"):
        flockopt.load_scenario("open", task=type("Typo", (BatchTask,), {"marks": anything}))


class Innocent(flockopt.Task):
    """As it could have been written before `active`, `offsets` and `terminated` were hooks."""

    failures = 3
    active = True

    def start(self, state):
        self.terminated = "never"

    def offsets(self):
        return 2.0

    def costs(self, state):
        return self.offsets() * self.active

    def metrics(self, state):
        return {"cost": self.costs(state)}

    def stats(self, state):
        return self.failures

    def restart(self):
        pass

    def metric(self, state):
        return 0


def test_helpers_and_settings_keep_their_names():
    assert Innocent().stats(None) == 3
    assert type("Law", (optim.Algorithm,), {"form": "printed", "start": anything, "send": anything})().printed
    assert [measure("open", task=Innocent, duration=0.1, active=on)["cost"] for on in (True, False)] == [2, 0]


@pytest.mark.parametrize("keys", [{}, {"problem": "consensus", "hands_out_targets": False}])
def test_a_task_with_no_goal_is_no_success(keys):
    idle = type("Idle", (flockopt.Task,), keys)
    assert not measure(scenario([[0, 0]], task="track"), Hover, safety=False, task=idle, duration=0.2)["success"]


@pytest.mark.parametrize("task", ["navigate", "assign", "track"])
def test_a_team_that_has_dropped_out_has_achieved_nothing(task):
    outages = [{"drone": k, "start": 0.1} for k in range(2)]
    far = scenario([[0, 0], [0, 1]], [[3, 0], [3, 1]], task, duration=0.3, network={"outages": outages})
    metrics = measure(far, "direct", safety=False)
    assert (metrics["success"], metrics["failure"], metrics["arrived"]) == (False, "all dropped out", 0)
    assert metrics["settling_time"] is metrics["final_error"] is None


def test_only_drones_on_goals_have_arrived():
    row = [[0, 0], [1, 0], [2, 0], [3, 0]]
    shifted = scenario(row, [*row[1:], [4, 0]], "assign", duration=0.1)  # the cheapest matching moves all four
    spare = scenario(row, [[0, 0], [0, 5]], "assign", duration=0.1)
    one_out = scenario(row[:3], [[0, 0], [1, 4], [2, 4]], duration=0.2, network={"outages": [{"drone": 2, "start": 0}]})
    assert [measure(each, Hover, safety=False)["arrived"] for each in (shifted, spare, one_out)] == [0.75, 0.5, 0.5]


class Hover(flockopt.DroneController):
    def command(self, obs):
        return np.zeros(3)


class Count(flockopt.Task):
    def metrics(self, state):
        return {"found": 3, "estimate_error": 0.25, "violation": 2}


def test_a_users_numbers_are_shown_as_given():
    metrics = measure("open", Hover, task=Count, duration=0.1, safety=False)
    assert metrics["found"] == 3
    assert {("found", "3"), ("estimate_error", "0.25"), ("violation", "2")} <= set(flight_rows(metrics))
    label = {"sweep": {}, "controller": "c", "safety": False, "planner": False, "seed": 0}
    watched = {key: value for key, value in metrics.items() if key != "as_given"} | {"found": 0.5}
    rows = [label | {"scenario": "own"} | metrics, label | {"scenario": "hall"} | watched]
    results = Results(rows, summarize(rows), [])
    header, cells = tables.headline_table(results.summary)
    own, hall = (dict(zip(header, row, strict=True)) for row in cells)
    assert (own["found"], own["targets found (%)"], hall["found"], hall["targets found (%)"]) == ("3", "-", "-", "50")
    assert results.summary[0]["found"] == 3
    assert "found" in [axes.get_xlabel() for axes in results.charts()["own/overview"].axes]


class Relay(flockopt.Task):
    """Drone 0 is off from the start, and drone 1 once it has been told to move. It ends when drone 2 has moved."""

    problem = "consensus"

    def start(self, state):
        self.asked = 0
        self.moved = np.zeros(len(state.position), bool)
        self.finish = state.position[2, 0] + self.rng.uniform(0.05, 0.3)

    def active(self, state):
        self.asked += 1
        self.moved |= state.action[:, 0] > 0
        return [False, not self.moved[1], True]

    def offsets(self, state):
        return [[0, 0], [0, 1], [0, 2 + state.time]]

    def terminated(self, state):
        return state.position[2, 0] > self.finish

    def success(self, state):
        return self.terminated(state)

    def reward(self, state):
        return 1.0

    def final_metrics(self, state):
        return {"asked": self.asked}


class East(flockopt.DroneController):
    def command(self, obs):
        return np.array([self.team.max_speed, 0, 0])


RELAY = scenario([[0, 0], [0, 1], [0, 2]], [[5, 0]], "track", duration=3)


def test_a_task_switches_drones_off_changes_the_formation_and_sees_the_action():
    env = flockopt.make_env(RELAY, task=Relay, physics="fast")
    for _ in range(2):
        obs = env.reset(seed=0)[0]
        assert (obs["active"].tolist(), obs["offset"][:, 1].tolist()) == ([0, 1, 1], [0, 1, 2])
        assert 0 not in obs["link_id"] and not env.unwrapped.state.action.any()
        for _ in range(3):
            obs = env.step(np.tile([0.5, 0, 0], (3, 1)))[0]
        assert obs["active"].tolist() == [0, 0, 1]
        assert obs["offset"][2, 1] == pytest.approx(2 + 2 / 48)
        assert env.unwrapped.task_metrics() == {"asked": 4}
        assert abs(env.unwrapped.state.position[0, 0]) < 1e-6


def test_a_task_ends_its_episode_on_every_face():
    keys = {"task": Relay}
    alone = [measure(RELAY, East, seed, safety=False, **keys) for seed in range(3)]
    assert all(each["success"] and each["completed"] and each["duration"] < 2 for each in alone)
    together = fly_batch(Pairing(RELAY, East, False, None, keys), range(3), "fast")
    assert [each.metrics["duration"] for each in together] == [each["duration"] for each in alone]
    assert len({each["duration"] for each in alone}) > 1

    envs = FlockVectorEnv(1, RELAY, **keys)
    envs.reset(seed=0)
    east = np.tile([1.0, 0, 0], (1, 3, 1))
    endings = [envs.step(east)[2:4] for _ in range(round(48 * alone[0]["duration"]) + 1)]
    assert np.ravel(endings[-3:]).tolist() == [False, False, True, False, False, False]

    streams = flockopt.drone_vec_env(flockopt.load_scenario(RELAY, duration=1000, **keys), 1, seed=0)
    streams.reset()
    infos = next(infos for _ in range(40) if (infos := streams.step(east[0])[3])[0])
    assert infos[0]["is_success"] and not infos[0]["TimeLimit.truncated"]


class Height(flockopt.Sensor):
    def keys(self):
        return {"height": ()}

    def sense(self, state, rng):
        return {"height": state.position[:, 2]}


class Sink(flockopt.DroneController):
    def command(self, obs):
        return np.array([0, 0, -0.1 * obs["height"]])


def paid_by_the_step(outcome):
    return np.ones(len(outcome.action))


def test_flights_benchmarks_and_checks_take_what_make_env_takes(tmp_path, no_report):
    keys = {"physics": "fast", "sensors": [Height()], "reward": paid_by_the_step, "render_mode": "rgb_array"}
    keys |= {"max_episode_steps": 5, "disable_env_checker": True, "lidar": 4}
    flockopt.make_env("open", **keys).close()
    flight = flockopt.fly("open", Sink, safety=False, **keys)
    assert (len(flight), flight.metrics["return"], flight.metrics["failure"]) == (5, 5, "interrupted")
    flight.save(tmp_path / "flight.npz")
    assert flockopt.Rollout.load(tmp_path / "flight.npz").settings["settings"]["sensors"] == ["Height"]
    with pytest.warns(UserWarning, match="render_mode is ignored"):
        results = flockopt.bench.benchmark(["open"], [Sink], tmp_path / "b", seeds=2, safety=[False], workers=1, **keys)
    assert [row["return"] for row in results.episodes] == [5, 5]
    flockopt.check_task("track", **keys)
    flockopt.check_controller(Sink, scenario="open", **keys)
    with pytest.raises(AssertionError, match="interrupted"):
        flockopt.assert_collision_free_tracking(Sink, safety=False, **keys)
