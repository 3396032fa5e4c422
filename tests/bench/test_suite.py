"""The suite and its leaderboard. tests/acceptance/sweep_suite.py tests its power."""

import json
import math
from functools import partial

import pytest

import flockopt
from flockopt import bench
from flockopt.bench.suite import definition, running
from flockopt.bench.suite.definition import SCENARIOS
from flockopt.bench.suite.leaderboard import STORED, LeaderboardEntry


class Drift(flockopt.DroneController):
    """Its slot error is least when it stands still."""

    tasks = ("track",)
    speed = 0.9
    gain_ranges = {"speed": (0.0, 1.0)}  # noqa: RUF012

    def command(self, obs):
        return [0, 0, 0] if self.speed < 0.5 else [math.copysign(self.speed, -obs["target_center_velocity"][0]), 0, 0]


@pytest.fixture
def brief(monkeypatch, flown):
    """The suite's scenarios, for a moment each."""

    def shortened(whole, *arguments, settings, **keywords):
        return whole(*arguments, settings=settings | {"duration": 0.25}, **keywords)

    for name in ("benchmark", "tune"):
        monkeypatch.setattr(running, name, partial(shortened, getattr(running, name)))
    return flown


def entry(scenario, scores):
    return LeaderboardEntry(scenario, "some", scores, [False] * len(scores), [0] * len(scores), {}, False, "0")


def test_every_scenario_has_the_real_drone_a_short_radio_and_stored_rivals():
    board = bench.Leaderboard.load()
    assert board.seeds == definition.SEEDS and 6 <= len(SCENARIOS) <= 8
    for name, each in SCENARIOS.items():
        keys = flockopt.load_scenario(each.source).to_dict()
        assert (keys["preset"], keys["network"]["range"]) == ("crazyflie", 3.0)
        assert len(board.ranking(name)) >= 3 and not any(entry.yours for entry in board.entries)


def test_a_rank_counts_those_that_are_better_beyond_the_intervals():
    near, nearly, far = (entry("picket", [low, low + 0.02] * 4) for low in (0.01, 0.012, 0.5))
    always, often, never = (entry("squeeze", [1.0] * wins + [0.0] * (8 - wins)) for wins in (8, 6, 0))
    board = bench.Leaderboard([far, nearly, near, never, always, often])
    assert board.ranking("picket") + board.ranking("squeeze") == [near, nearly, far, always, often, never]
    assert [each["rank"] for each in board.summary()] == [1, 1, 3, 1, 1, 2]
    assert always.interval == pytest.approx([0.025 ** (1 / 8), 1])


def test_a_contact_or_an_error_gets_the_worst_score():
    row = {"controller": "some", "slot_error": 0.01, "collisions": 0, "bytes_per_second": 10.0}
    episodes = [row, row | {"collisions": 1}, row | {"slot_error": 3.0}, {"controller": "some", "error": "raised"}]
    assert LeaderboardEntry.of(SCENARIOS["picket"], episodes, {}).scores == [0.01, 1.0, 1.0, 1.0]


def test_a_tuned_controller_is_ranked_beside_the_stored_results_of_the_same_seeds(brief, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "TUNING_SEEDS", 1)
    (tuned,) = bench.tune_suite([Drift], tmp_path / "tuned", scenarios=["picket"])
    assert tuned["trials"] == SCENARIOS["picket"].trials and tuned["gains"]["speed"] < 0.5
    brief.clear()
    board = bench.benchmark_suite(
        [Drift], tmp_path, quick=True, scenarios=["picket", "scarce"], gains=tmp_path / "tuned"
    )
    assert sorted(seed for job in brief for seed in job.seeds) == list(definition.QUICK_SEEDS) == list(board.seeds)
    (own,) = (each for each in board.entries if each.yours)
    assert (own.label, own.gains["speed"], own.scenario) == ("Drift (yours)", tuned["gains"]["speed"], "picket")
    assert own.scores == pytest.approx(
        [row["slot_error"] for row in bench.Results.load(tmp_path / "picket").episodes], 1e-4
    )
    rival = bench.Leaderboard.load().ranking("scarce")[0]
    assert rival.scores[:8] in [each.scores for each in board.ranking("scarce")]
    assert len(board.refused) == 1 and board.refused[0].startswith("suite-1/scarce")
    assert bench.Leaderboard.load(tmp_path) == board
    assert "Drift (yours)" in (tmp_path / "leaderboard.md").read_text() and (tmp_path / "leaderboard.pdf").exists()


def test_the_command_prints_the_leaderboard_and_adds_a_controller(cli, brief):
    assert "suite-1/tether, 32 seeds" in cli("bench", "--suite", "--scenarios", "tether").stdout
    options = ("--controllers", "direct", "--scenarios", "picket", "--out", "mine", "--json")
    ranked = json.loads(cli("bench", "--suite", "--quick", *options).stdout)
    assert [(each["controller"], each["episodes"]) for each in ranked if each["yours"]] == [("direct", 8)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bench --suite --seeds 3", "--seeds cannot be given, since the suite is fixed"),
        ("bench --suite --gains tuned", "without --controllers"),
        ("bench --suite --scenarios open", "picket"),
        ("bench --suite --controllers admm", "--out"),
        ("bench --suite --controllers admm --out a --set loss=0", "loss cannot be set"),
        ("bench --suite --controllers admm --out a --set length=9", "length cannot be set"),
        ("bench --suite --controllers admm --out a --set safety.margin=0", "cannot be set"),
        ("bench --suite --controllers cbaa --out a --scenarios picket", "nothing can be flown"),
        ("bench --quick --out a", "no --suite"),
        ("tune --suite --controllers admm --out a --trials 99", "--trials cannot be given"),
    ],
)
def test_the_suite_cannot_be_changed(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2).stderr


def test_a_file_that_is_newer_or_damaged_is_refused(tmp_path):
    stored = json.loads(STORED.read_text())
    short = [stored["entries"][0] | {"scores": [1.0]}]
    for change, message in (
        ({"format": 2}, "upgrade"),
        ({"suite": 2}, "no results of suite 1"),
        ({"entries": short}, "damaged"),
    ):
        (tmp_path / "leaderboard.json").write_text(json.dumps(stored | change))
        with pytest.raises(flockopt.InputError, match=message):
            bench.Leaderboard.load(tmp_path)
