"""`flockopt tune`, and the benchmark that takes its gains."""

import json
import math

import pytest
from support import scenario

import flockopt
from flockopt import bench, optim
from flockopt.bench.comparison.plan import make_plan
from flockopt.bench.comparison.search_space import SearchSpace

STILL = scenario([[0, 0]], [[1, 0]], duration=0.1)
QUICK = {"seeds": 2, "safety": False, "metric": "control_effort"}


class Bowl(flockopt.DroneController):
    """Its effort is least at gain = 0.2 and mode = "b"."""

    gain = 3.0
    mode = "a"
    gain_ranges = {"gain": (0.01, 10), "mode": ["a", "b"]}  # noqa: RUF012

    def command(self, obs):
        return [0.1 * math.log(self.gain / 0.2), 0.1 * (self.mode == "a"), 0]


def test_it_finds_the_minimum_and_a_benchmark_flies_it_on_other_seeds(flown, tmp_path):
    with pytest.warns(UserWarning, match="direct has no gain_ranges"):
        own, direct = bench.tune([STILL], [Bowl, "direct"], tmp_path, **QUICK)
    assert (own["trials"], direct["trials"], len(flown)) == (33, 1, 34)
    assert own["default_value"] == pytest.approx(0.01 * math.log(15) ** 2 + 0.01)
    assert own["value"] < own["default_value"] / 20 and own["gains"]["mode"] == "b"

    def effort(out, **keys):
        options = {"seeds": 1, "physics": "fast", "safety": [False], "gains": tmp_path} | keys
        return bench.benchmark([STILL], [Bowl], tmp_path / out, **options).episodes[0]["control_effort"]

    assert effort("tuned") == pytest.approx(own["value"], abs=1e-9)
    assert effort("set", gain=0.2) == 0
    with pytest.raises(flockopt.InputError, match="gains differ"):
        effort("tuned", gains=None)
    with pytest.raises(flockopt.InputError, match="tuned on the seeds 100000 to 100001"):
        effort("same", first_seed=100_001)
    stored = json.loads((tmp_path / "gains.json").read_text())
    (tmp_path / "gains.json").write_text(json.dumps(stored | {"format": 2}))
    with pytest.raises(flockopt.InputError, match="upgrade flockopt"):
        effort("newer")


def test_an_interrupted_search_resumes_to_the_same_trials(flown, tmp_path):
    def interrupt(share):
        if share > 0.7:
            raise KeyboardInterrupt

    whole = bench.tune([STILL], [Bowl], tmp_path / "whole", trials=14, **QUICK)
    with pytest.raises(KeyboardInterrupt):
        bench.tune([STILL], [Bowl], tmp_path / "parts", trials=13, progress=interrupt, **QUICK)
    assert bench.tune([STILL], [Bowl], tmp_path / "parts", trials=14, **QUICK) == whole
    assert len(flown) == 2 * 14
    assert (tmp_path / "parts/gains.json").read_text() == (tmp_path / "whole/gains.json").read_text()
    with pytest.raises(flockopt.InputError, match="ranges differ"):
        bench.tune([STILL], [Bowl], tmp_path / "parts", ranges={"gain": 2}, **QUICK)


def test_a_failure_outweighs_any_score(flown, tmp_path):
    class Brisk(flockopt.Task):
        def success(self, state):
            return state.action[0, 0] > 0.1

    (found,) = bench.tune([STILL], [Bowl], tmp_path, trials=13, task=Brisk, **QUICK)
    assert found["success_rate"] == 1 and found["gains"].get("gain", Bowl.gain) > 0.2 * math.e


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ranges": {"gian": 2}}, "Did you mean 'gain'"),
        ({"ranges": {"gain": (2, 1)}}, "the range of gain must be"),
        ({"metric": "slot_eror"}, "Did you mean 'slot_error'"),
        ({"metric": None, "task": type("Aimless", (flockopt.Task,), {})}, "say which metric"),
        ({"gain": -1.0}, "cannot fly with its default gains"),
    ],
)
def test_refusals_name_the_cause(flown, tmp_path, keys, message):
    with pytest.raises(flockopt.InputError, match=message):
        bench.tune([STILL], [Bowl], tmp_path, **QUICK | {"seeds": 1} | keys)


class Relaxed(optim.LinearConsensus):
    gain_ranges = {"coupling": (1.0, 2.0)}  # noqa: RUF012


@pytest.mark.parametrize("name", ["open", "hall", "matching"])
def test_every_declared_range_holds_gains_that_are_accepted(name):
    plan = make_plan([name], [*flockopt.list_controllers(), Relaxed], range(1), "fast", [False], None, {}, {})
    searched = {}
    for cell in plan.cells:
        space = searched[cell.label["controller"]] = SearchSpace(plan.bare_controller(cell), {}, ())
        for gains in space.propose([], 4) if space.distributions else ():
            assert gains.items() <= plan.bare_controller(cell.with_gains(gains)).gains.items()
    if name == "open":
        assert searched["Relaxed"].ranges == Relaxed.gain_ranges
        assert all(searched[each].distributions for each in ("admm", "barrier", "projection", "extra", "finite-time"))


def test_the_command_tunes_in_worker_processes(cli, tmp_path):
    options = "--trials 3 --seeds 1 --no-safety --workers 1 --set duration=0.2 --range penalty=1,2"
    done = cli("tune", "--controllers", "admm", "--out", "out", *options.split())
    (trials,) = json.loads((tmp_path / "out/gains.json").read_text())["trials"]
    assert "slot_error" in done.stdout and [1 <= trials[k]["gains"]["penalty"] <= 2 for k in "12"] == [True, True]
