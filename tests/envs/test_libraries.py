"""TorchRL, BenchMARL and Minari take the environments as they are."""

import copy
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import ROOT, scenario

import flockopt

BENCHMARL = ROOT / ".venv/benchmarl"  # it needs an older TorchRL, so `make dev` puts both here
HEAD_ON = scenario([[0, 0], [0.3, 0]], duration=0.5, on_collision="continue")
RAMMING = np.array([[1, 0, 0], [-1, 0, 0]], np.float32)


def test_info_lists_the_same_keys_throughout_and_finds_the_late_ones_when_they_are_known():
    env = flockopt.make_env(HEAD_ON, physics="fast")
    infos = [env.reset(seed=0)[1], *(env.step(RAMMING)[4] for _ in range(24))]
    assert len({tuple(info) for info in infos}) == 1
    for each in (infos, copy.deepcopy(infos), pickle.loads(pickle.dumps(infos))):
        assert ["is_success" in info for info in each] == [False] * 24 + [True]
        assert ["first_contact" in info for info in each] == [info["collisions"] > 0 for info in each]
        assert (each[0].get("is_success"), each[-1].get("is_success")) == (None, False)


def test_minari_records_an_episode_with_its_infos(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(flockopt.make_env(HEAD_ON, physics="fast"), record_infos=True)
    env.reset(seed=0)
    errors = [env.step(RAMMING)[4]["slot_error"] for _ in range(24)]
    with warnings.catch_warnings(action="ignore"):  # of the author and the like, which are not given
        env.create_dataset("flockopt/ramming-v0")
    (episode,) = minari.load_dataset("flockopt/ramming-v0")
    assert episode.infos["slot_error"][1:] == pytest.approx(errors)
    assert episode.infos["reward_terms"]["collision"].min() < 0
    assert episode.observations["position"].shape == (25, 2, 3)


def test_torchrls_pettingzoo_wrapper_rolls_out_through_contacts_and_resets():
    from torchrl.envs.libs.pettingzoo import PettingZooWrapper

    agents = flockopt.parallel_env(HEAD_ON, physics="fast")
    env = PettingZooWrapper(agents, categorical_actions=False)
    rollout = env.rollout(30, lambda step: step.set(("drone", "action"), RAMMING), break_when_any_done=False)
    assert rollout["next", "drone", "info", "reward_collision"].min() == -10
    assert rollout["next", "done"].sum() == 1
    agents.reset(seed=0)
    info = [agents.step(dict(zip(agents.agents, RAMMING, strict=True)))[4] for _ in range(24)][-1]["drone_0"]
    assert info["first_contact"].startswith("drone 0 hit drone 1")
    assert info["reward_terms"]["effort"] == info["reward_effort"] < 0


@pytest.mark.skipif(not BENCHMARL.is_dir(), reason="`make dev` installs BenchMARL")
def test_benchmarl_trains_on_the_example_task(tmp_path):
    command = [sys.executable, "-P", ROOT / "examples/benchmarl_task.py"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(BENCHMARL), os.environ["PYTHONPATH"]])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert np.isfinite(float(done.stdout.split()[-1]))
