import json
import signal

import numpy as np
import pytest
import torch
from support import measure, start_cli, wait_for

import flockopt
from flockopt import assets
from flockopt.bench.training import recipes
from flockopt.bench.training.session import Training
from flockopt.bench.training.streams import DroneStreams
from flockopt.controllers.learned.policy import Policy

OPEN = flockopt.load_scenario("open")


def test_a_short_training_run_beats_the_untrained_policy(tmp_path):
    errors = []
    for steps in (1, 600_000):
        training = Training("ppo", [OPEN], steps, tmp_path / str(steps), 0, resume=False)
        policy = training.run() if steps > 1 else training._save()
        errors.append(
            np.mean([measure("open", tmp_path / str(steps), seed, duration=15)["slot_error"] for seed in range(3)])
        )
    assert errors[1] < 0.4 < 1.2 < errors[0]
    assert policy.curve[-1, 1] > policy.curve[0, 1]


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_training_is_seeded_and_numpy_inference_equals_sb3s(algo, tmp_path):
    first = Training(algo, [OPEN], 6_000, tmp_path / "a", 1, resume=False)
    policy = first.run()
    second = Training(algo, [OPEN], 6_000, tmp_path / "b", 1, resume=False)
    inputs = 3 * np.random.default_rng(0).normal(size=(200, policy.layers[0][0].shape[0])).astype(np.float32)
    expected = first.model.predict(inputs, deterministic=True)[0]
    assert expected.std() > 100 * 1e-5  # far above the tolerance below
    assert Policy.load(tmp_path / "a/policy.npz")(inputs) == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(second.run()(inputs), policy(inputs))
    resumed = Training(algo, [OPEN], 7_000, tmp_path / "a", 1, resume=True)
    assert np.array_equal(recipes.layers(resumed.model)[0][0], policy.layers[0][0])


def test_a_run_of_the_first_release_resumes_on_the_drone_that_it_began_with(tmp_path):
    scenarios = [OPEN, flockopt.load_scenario("lab")]
    Training("ppo", scenarios, 1, tmp_path, 0, resume=False)._save()
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    identity = json.loads(saved["identity"])
    for keys in identity["scenarios"]:  # as 0.1.0 wrote them
        assert keys["drones"].pop("airframe") == "cf21"
        for target in keys["targets"]:
            target.pop("interpolation", None)
    torch.save(saved | {"identity": json.dumps(identity)}, tmp_path / "checkpoint.pt")
    with pytest.raises(flockopt.InputError, match="other scenarios"):
        Training("ppo", [flockopt.load_scenario(s, airframe="cf21") for s in scenarios], 1, tmp_path, 0, resume=True)
    for _ in range(2):
        with pytest.warns(UserWarning, match="began on the airframe 'ideal'"):
            policy = Training("ppo", scenarios, 1, tmp_path, 0, resume=True)._save()
        assert [keys["drones"]["airframe"] for keys in policy.record["scenarios"]] == ["ideal"] * 2


def test_streams_report_time_limits_the_way_sb3_needs():
    streams = DroneStreams([flockopt.load_scenario("open", duration=0.25)], 10, [0])
    streams.reset()
    for _ in range(3):
        observation, _, ended, infos = streams.step(np.ones((10, 3), np.float32))
        if ended.any():
            break
    row = ended.argmax()
    assert infos[row]["TimeLimit.truncated"]
    assert not np.array_equal(infos[row]["terminal_observation"], observation[row])


def test_ctrl_c_keeps_the_policy_and_resume_goes_on(cli, tmp_path):
    arguments = ("train", "--scenario", "open", "--out", "run")
    process = start_cli(*arguments, cwd=tmp_path)
    wait_for((tmp_path / "run/curve.csv").exists)
    process.send_signal(signal.SIGINT)
    assert "--resume" in process.communicate(timeout=120)[1]
    done = Policy.load(tmp_path / "run/policy.npz").record["steps"]
    assert "already holds" in cli(*arguments, status=2).stderr
    assert "other seed" in cli(*arguments, "--resume", "--seed", 1, status=2).stderr
    cli(*arguments, "--resume", "--steps", done + 1000)
    assert 0 < done < Policy.load(tmp_path / "run/policy.npz").record["steps"] < done + 30_000
    assert (tmp_path / "run/curve.png").exists()
    assert "trained for track" in cli("run", "--scenario", "swap", "--controller", "run", status=2).stderr


@pytest.mark.parametrize("path", sorted((assets.ROOT / "policies").iterdir()), ids=lambda path: path.stem)
def test_shipped_policies_are_small_and_say_how_they_were_made(path):
    policy = Policy.load(path)
    assert path.stat().st_size < 200_000
    assert policy.record["command"].startswith(f"flockopt train --algo {policy.record['algo']}")
    assert policy.curve[-1, 2] < policy.curve[0, 2] / 2


@pytest.mark.parametrize(
    ("name", "source", "keys", "bound"),
    [
        ("ppo", "open", {}, 0.06),
        ("ppo", "open", {"num_drones": 3}, 0.06),
        ("ppo", "swap", {}, 0.06),
        ("ppo", "payload", {}, 0.15),
        ("sac", "open", {}, 0.2),
    ],
)
def test_shipped_policies_track_on_the_drone_that_they_were_trained_on(name, source, keys, bound):
    assert np.mean([measure(source, name, seed, airframe="ideal", **keys)["slot_error"] for seed in range(3)]) < bound


def test_the_shipped_ppo_still_follows_on_the_real_drone():
    metrics = measure("open", "ppo")
    assert metrics["collisions"] == 0
    assert metrics["slot_error"] < 0.15
