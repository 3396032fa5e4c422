import shutil
import signal

import numpy as np
import pytest
import torch
from support import ROOT, measure, scenario, start_cli, wait_for

import flockopt
from flockopt import assets
from flockopt.bench.flights.batch import fly_batch
from flockopt.bench.flights.pairing import Pairing
from flockopt.bench.training import imitation
from flockopt.bench.training.session import Training
from flockopt.bench.training.variety import varied
from flockopt.controllers.base.radio import Radio
from flockopt.controllers.learned import features
from flockopt.controllers.learned.memory import TICK_STEPS, Gossip, Memory
from flockopt.controllers.learned.policy import Policy
from flockopt.envs.batch.worlds import Worlds

pytestmark = pytest.mark.usefixtures("no_layout")
OPEN = flockopt.load_scenario("open")


def test_a_short_training_run_beats_the_untrained_policy(tmp_path):
    """It takes about a third off the error. `make acceptance` trains for longer."""
    errors, pair = [], flockopt.load_scenario("open", num_drones=2)
    for steps in (1, 60_000):
        training = Training("ppo", [pair], steps, folder := tmp_path / str(steps), 0, resume=False)
        training.run() if steps > 1 else training._save()
        errors.append(sum(measure(pair, folder, seed, planner=False, duration=15)["slot_error"] for seed in range(3)))
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_training_is_seeded_and_numpy_inference_equals_sb3s(algo, tmp_path):
    first = Training(algo, [OPEN], 9_000, tmp_path / "a", 1, resume=False)
    policy = first.run()
    second = Training(algo, [OPEN], 9_000, tmp_path / "b", 1, resume=False)
    inputs = np.random.default_rng(0).normal(size=(200, features.SIZE)).astype(np.float32)
    features.view_of(inputs).presence[:100, ::2] = 0
    expected = first.model.predict(inputs, deterministic=True)[0]
    assert expected.std() > 100 * 1e-5  # far above the tolerance below
    assert Policy.load(tmp_path / "a/policy.npz")(inputs) == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(second.run()(inputs), policy(inputs))
    resumed = Training(algo, [OPEN], 10_000, tmp_path / "a", 1, resume=True)._save()
    assert all(np.array_equal(array, policy.arrays[name]) for name, array in resumed.arrays.items())


@pytest.mark.parametrize(
    ("name", "keys"), [("lossy", {}), ("open", {"bandwidth": 500}), ("escort", {}), ("payload", {"delay": 0.05})]
)
def test_the_memory_that_is_taught_is_the_one_that_flies(name, keys, monkeypatch):
    monkeypatch.setattr(imitation, "_JITTER", 0.0)
    monkeypatch.setattr(imitation, "_DRONES", 1)
    source = flockopt.load_scenario(name, on_collision="continue", duration=imitation._SECONDS, **keys)
    weights = imitation.MemoryWeights()
    weights.change.bias.data += 0.01
    taught = imitation.Imitation(weights, [source], 1, 0)._slots().detach().numpy()
    worlds, rng = Worlds(source, 1, "fast"), np.random.default_rng(0)
    worlds.reset({0: rng}, obs := worlds.format.empty())
    gossip = Gossip(worlds.team)
    stored = Policy(weights.arrays(), {}, np.zeros(0)).memory_weights(gossip.context())
    channel = Radio(worlds.team, np.array([rng.integers(2**40)])).channel("main")
    memory = Memory(gossip, stored, channel, worlds.format.single(obs))
    for slots in taught[:100]:
        memory.exchange(rows := worlds.format.single(obs))
        assert memory.advance(rows)[0][:, :2] == pytest.approx(slots[:, :2], abs=1e-4)
        for _ in range(TICK_STEPS):
            obs = worlds.step(np.zeros((1, source.num_drones, 3)))


def test_imitation_teaches_the_team_to_agree():
    torch.manual_seed(0)
    lessons = imitation.Imitation(imitation.MemoryWeights(), [OPEN], 12, 0)
    errors = [lessons.learn(k) for k in range(12)]
    assert errors[-1] < errors[0] / 3


def test_variants_differ_but_in_what_is_fixed():
    variants = varied([OPEN, flockopt.load_scenario("lab")], 20, ["network.loss"], 0)
    assert len({each.num_drones for each in variants[::2]}) > 3
    assert {each.num_drones for each in variants[1::2]} == {5}  # it lists its starts
    assert {each.network.loss for each in variants} == {0.0}
    assert all(len({getattr(each.network, key) for each in variants}) > 2 for key in ("graph", "delay"))


def test_a_run_of_the_first_release_resumes_with_its_network_and_its_drone(tmp_path):
    shutil.copy(ROOT / "tests/data/checkpoint-1/checkpoint.pt", tmp_path)
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    with pytest.raises(flockopt.InputError, match="other scenarios"):
        Training("ppo", [flockopt.load_scenario("open", airframe="cf21")], 1, tmp_path, 0, resume=True)
    with pytest.warns(UserWarning, match="began on the airframe 'ideal'"):
        training = Training("ppo", [OPEN], saved["steps"] + 30_000, tmp_path, 0, resume=True)
    before = training.recipe.arrays()["weights_2"]
    assert np.array_equal(before, saved["parameters"]["policy"]["action_net.weight"].T)
    policy = training.run()
    assert (policy.format, policy.record["scenarios"][0]["drones"]["airframe"]) == (1, "ideal")
    assert not np.array_equal(policy.arrays["weights_2"], before)
    inputs = np.random.default_rng(0).normal(size=(50, 54)).astype(np.float32)
    expected = training.model.predict(inputs, deterministic=True)[0]
    assert Policy.load(tmp_path / "policy.npz")(inputs) == pytest.approx(expected, abs=1e-5)
    with pytest.warns(UserWarning, match="began on the airframe 'ideal'"):
        assert Training("ppo", [OPEN], 1, tmp_path, 0, resume=True)._save().record["steps"] == policy.record["steps"]


def westwards(outcome):
    return -outcome.state.velocity[..., 0]


def test_streams_pay_the_users_reward_and_report_time_limits_the_way_sb3_needs():
    streams = flockopt.drone_vec_env("open", 2, seed=0, duration=0.5, reward=westwards, lidar=4)
    streams.reset()
    for _ in range(4):
        observation, rewards, ended, infos = streams.step(np.full((10, 3), -1, np.float32))
        if ended.any():
            break
    row = ended.argmax()
    assert (rewards > 0).all()  # the built-in reward never is
    assert infos[row]["TimeLimit.truncated"]
    assert not np.array_equal(infos[row]["terminal_observation"], observation[row])


SIGNALLING = """
import itertools, pathlib, time
calls = itertools.count()
def westwards(outcome):
    if next(calls) == 6 and not pathlib.Path("flying").exists():
        pathlib.Path("flying").touch()
        time.sleep(600)
    return -outcome.state.velocity[..., 0]
"""


def test_ctrl_c_keeps_the_policy_and_resume_goes_on(cli, tmp_path):
    (tmp_path / "mine.py").write_text(SIGNALLING)
    arguments = ("train", "--scenario", "open", "--out", "run", "--reward", "mine.py:westwards", "--steps", 9000)
    process = start_cli(*arguments, cwd=tmp_path)
    wait_for((tmp_path / "flying").exists)
    process.send_signal(signal.SIGINT)
    assert "--resume" in process.communicate(timeout=120)[1]
    assert 0 < Policy.load(tmp_path / "run/policy.npz").record["steps"] < 9000
    with pytest.raises(flockopt.InputError, match="already holds"):
        Training("ppo", [OPEN], 9000, tmp_path / "run", 0, resume=False)
    with pytest.raises(flockopt.InputError, match="other seed and reward"):
        Training("ppo", [OPEN], 9000, tmp_path / "run", 1, resume=True)
    cli(*arguments, "--resume")
    assert 9000 <= Policy.load(tmp_path / "run/policy.npz").record["steps"] < 30_000
    assert (tmp_path / "run/curve.png").exists()
    with pytest.raises(flockopt.PairingError, match="trained for track"):
        measure("swap", tmp_path / "run")


@pytest.mark.parametrize("path", sorted((assets.ROOT / "policies").iterdir()), ids=lambda path: path.stem)
def test_shipped_policies_are_small_and_say_how_they_were_made(path):
    policy = Policy.load(path)
    assert path.stat().st_size < 200_000
    assert policy.record["command"].startswith(f"flockopt train --algo {policy.record['algo']}")
    if policy.record["algo"] in ("ippo", "mappo") or policy.record["task"] == "watch":  # learned from reward alone
        assert policy.curve[-10:, 1].mean() > policy.curve[1:10, 1].mean() + 0.02
    else:
        assert policy.curve[-1, 2] < policy.curve[0, 2] / 2


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("name", "source", "keys", "bound"),
    [
        ("ppo", "open", {}, 0.03),
        ("ppo", "open", {"num_drones": 3}, 0.03),
        ("ppo", "open", {"num_drones": 12}, 0.06),
        ("ppo", "lossy", {}, 0.06),
        ("ppo", "swap", {}, 0.06),
        ("ppo", "payload", {}, 0.15),
        ("sac", "open", {}, 0.03),
        ("ippo", "open", {}, 0.05),
        ("ippo", "lossy", {}, 0.1),
        ("ippo", "swap", {}, 0.06),
        ("ippo", "payload", {}, 0.15),
    ],
)
def test_shipped_policies_track(name, source, keys, bound):
    flights = fly_batch(Pairing(source, name, True, None, keys), range(3), "fast")
    assert np.mean([flight.metrics["slot_error"] for flight in flights]) < bound


@pytest.mark.parametrize("name", ["ppo", "sac"])
def test_a_team_in_which_one_drone_senses_the_target_does_not_drift_on_bad_links(name):
    target = {"waypoints": [[0, 0, 0], [15, 3, 1], [30, 5, 4]]}
    assert measure("lossy", name, num_drones=8, targets=[target], planner=False)["slot_error"] < 0.3


def test_ppo_pays_for_the_positions_that_it_relays_in_assign_and_ippo_for_its_beacons():
    ppo, ippo = (measure("matching", name, planner=False, duration=2) for name in ("ppo", "ippo"))
    assert ippo["bytes_per_second"] == measure("open", "ippo", planner=False, duration=2)["bytes_per_second"] > 0
    assert ppo["bytes_per_second"] == pytest.approx(
        8 * 4 * (8 * 3), rel=0.1
    )  # decisions, bytes, and the table's numbers
    assert measure("matching", "ppo", loss=0.3)["success"]


def test_ippo_picks_another_goal_than_the_nearest_if_a_beacon_comes_from_there():
    """The second drone is out of sensing range, on the goal that is nearest to the first."""
    apart = scenario([[0, 0], [3, 0]], [[3, 0], [-3.3, 0]], task="assign", duration=1.5)
    assert flockopt.fly(apart, "ippo", physics="fast")["position"][-1, 0, 0] < -0.5


@pytest.mark.parametrize("keys", [{}, {"planar": False}, {"silent": True}], ids=str)
def test_ippo_keeps_up_with_the_moving_goal_that_it_has_picked(keys):
    goals = [{"waypoints": [[0, 1, y], [6, 3.4, y]]} for y in (0, 3)]
    moving = flockopt.load_scenario(
        scenario([[0, 0], [0, 3]], [[1, 0], [1, 3]], task="assign", duration=5), targets=goals
    )
    assert measure(moving, "ippo", **keys)["final_error"] < 0.05


def test_a_policy_flies_the_same_in_a_turned_world():
    flights = []
    for turn in (np.eye(2), np.array([[0.6, -0.8], [0.8, 0.6]])):
        starts, pillar = (np.array(points) @ turn.T for points in ([[-1, 0], [1, 0.1]], [0, 0.3]))
        source = scenario(starts.tolist(), starts[::-1].tolist(), duration=3)
        source = flockopt.load_scenario(
            source, obstacles=[{"shape": "cylinder", "center": pillar.tolist(), "radius": 0.1}]
        )
        flights.append(flockopt.fly(source, "ppo", physics="fast", safety=False)["position"][..., :2] @ turn)
    assert flights[0] == pytest.approx(flights[1], abs=0.01)


class Mine(flockopt.Task):
    problem = "consensus"


@pytest.mark.parametrize(("name", "task"), [("sac", "watch"), ("sac", "assign"), ("ppo", Mine), ("ippo", Mine)])
def test_a_task_without_a_shipped_policy_is_refused_with_the_reason(name, task):
    with pytest.raises(flockopt.PairingError, match="has no policy"):
        flockopt.make_controller(
            name,
            flockopt.make_env("open", task=task, physics="fast")
            if task is Mine
            else flockopt.Team(task=task, num_drones=2, edges=((0, 1),)),
        )
