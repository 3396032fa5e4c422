"""The scenarios in which the papers' methods differ, lost links, and flying an algorithm of one's own."""

import json

import numpy as np
import pytest
from scipy import optimize
from support import measure, scenario

import flockopt
from flockopt import optim
from flockopt.controllers.assembly.notes import controller_notes
from flockopt.scripts.examples import extra

Extra = extra.Extra
BARE = {"safety": False, "on_collision": "continue"}  # quick; tests/acceptance/sweep_methods.py flies the whole thing


def error(scenario, controller, **settings):
    return measure(scenario, controller, **{"duration": 15} | BARE | settings)["slot_error"]


@pytest.mark.parametrize("planar", [True, False])
def test_the_score_is_against_the_weighted_constrained_optimum(planar):
    sensor = flockopt.load_scenario("unequal").to_dict()["sensor"]
    env = flockopt.make_env("fenced", physics="fast", sensor=sensor, planar=planar, on_collision="continue")
    obs, dim, binding = env.reset(seed=3)[0], 2 if planar else 3, 0
    for step in range(600):
        obs = env.step(np.zeros((5, 3), np.float32))[0]
        if step % 75:
            continue
        assert env.observation_space.contains(obs)
        state, weights = env.unwrapped.state, obs["target_weight"][:, :dim, :dim].astype(float)
        targets, normals = state.target_position[:, :dim], obs["fence_normal"].reshape(-1, 3)[:, :dim]
        limits, level = obs["fence_limit"].ravel(), obs["rail_level"][0]
        best = optimize.minimize(
            lambda y, t=targets, w=weights: np.einsum("na,nab,nb", y - t, w, y - t),
            targets.mean(axis=0),
            constraints=[
                optimize.LinearConstraint(normals, ub=limits),
                optimize.LinearConstraint(obs["rail_normal"][:1, :dim], level, level),
            ],
            tol=1e-12,
        ).x
        assert (state.optimal_position - obs["offset"])[:, :dim] == pytest.approx(np.tile(best, (5, 1)), abs=1e-4)
        binding += np.isclose(normals @ best, limits, atol=1e-5).any()
    assert binding


def test_finite_time_finds_the_weighted_optimum_and_the_baselines_do_not():
    ours, linear, identical = (error("unequal", name) for name in ("finite-time", "consensus", "identical-hessian"))
    assert ours < 0.01
    assert linear > 5 * ours
    assert identical > 0.1


@pytest.mark.thinned(every=3)
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("projection", 0, 0.01),
        ("adaptive-barrier", 0, 0.01),
        ("admm", 0, 0.01),
        ("graph-qp", 0, 0.02),
        ("gradient-tracking", 0.05, 0.3),
        ("finite-time", 0.2, 1),
    ],
)
def test_a_method_meets_the_constraints_that_it_is_given(name, low, high):
    assert low < error("fenced", name, arrange="formation") < high


def test_barrier_keeps_behind_fences_alone():
    constraints = {"sway": 0.5, "fences": [{"heading": 2.0 * k, "distance": 0.1} for k in range(3)]}
    assert error("open", "barrier", constraints=constraints) < 0.01


def test_barrier_flies_in_silence_and_the_others_say_that_they_cannot():
    metrics = measure("silent", "barrier")
    assert (metrics["collisions"], metrics["floats_per_second"]) == (0, 0)
    assert metrics["slot_error"] < 0.05
    for name in ("admm", "adaptive-barrier", "gradient-tracking", Extra):
        with pytest.raises(flockopt.PairingError, match="silent"):
            measure("silent", name)


def test_default_gains_do_not_depend_on_where_the_targets_will_go():
    def flight(end):
        return {"targets": [{"waypoints": [[0, y, y], [20, y, end * y]]} for y in (-0.5, 0.5)], "num_drones": 2}

    near, far = (flockopt.make_env("open", physics="fast", **flight(end)).unwrapped.team for end in (1, 16))
    assert near == far
    assert error("open", "barrier", **flight(16)) < 0.01


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("name", "delay"),
    [("finite-time", 0), ("allocation", 0.004), ("directed-tracking", 0), ("gradient-tracking", 0.004)],
)
def test_lost_links_neither_throw_nor_bias_the_team(name, delay):
    outages = [{"link": [0, 1], "start": 7, "end": 8}, {"drone": 3, "start": 9, "end": 10}]
    rollout = flockopt.fly("open", name, seed=1000, physics="fast", outages=outages, delay=delay, duration=17, **BARE)
    time, worst = rollout["time"], rollout["max_slot_error"]
    assert worst[(time > 7) & (time < 9)].max() < 0.2
    assert worst[-1] < 4 * worst[(time > 6) & (time < 7)].max() + 1e-3


def test_the_notes_say_who_is_the_same_computation_and_what_is_left_out():
    def notes(scenario, obstacles=False):
        team = flockopt.make_env(scenario, physics="fast").unwrapped.team
        return controller_notes(flockopt.list_controllers(), team, obstacles)

    assert "the same computation as adaptive-barrier, finite-time, allocation" in notes("open")["barrier"]
    assert notes("open", obstacles=True)["barrier"].endswith("as adaptive-barrier")
    assert "directed-tracking" in notes("open")["gradient-tracking"]
    assert "not (7)" in notes("open")["graph-qp"]
    assert "not given the weights" in notes("unequal")["allocation"]
    assert notes("fenced")["barrier"].endswith("is not given the rail")
    assert "admm" not in notes("fenced")


@pytest.mark.parametrize("method", ["begin", "receive", "finish"])
def test_a_state_that_is_returned_rather_than_changed_is_refused(method):
    returning = type("Returning", (Extra,), {method: lambda self, state, step: optim.State(x=state.x + 1)})
    with pytest.raises(flockopt.ProblemError, match="returned a value, which would be lost"):
        optim.solve(optim.ConsensusProblem([optim.Quadratic(1)] * 2, 1), [(0, 1)], returning, duration=0.1)


def test_extra_is_solved_over_bad_links_and_flown():
    problem = optim.ConsensusProblem([optim.Quadratic(1 + i, [i, -1]) for i in range(5)], dim=2)
    result = optim.solve(problem, optim.Graph.ring(5), Extra(), delay=0.002, loss=0.1, duration=3)
    assert result.x[-1] == pytest.approx(np.tile([-10 / 15, 5 / 15], (5, 1)), abs=1e-4)
    assert error("unequal", Extra) < 0.02 < 0.1 < error("open", Extra(alpha=1e-3), predict=False)
    with pytest.raises(flockopt.ProblemError, match="Extra cannot handle inequalities"):
        optim.solve(optim.ConsensusProblem([optim.Quadratic(1)] * 2, 1, region=optim.Box(1, 2)), [(0, 1)], Extra)


def test_extra_enters_a_benchmark_from_its_file(cli, flown):
    name = f"{extra.__file__}:Extra"
    done = cli("bench", "--controllers", name, "--seeds", 1, "--safety", "--set", "duration=15", "--out", "o", "--json")
    assert json.loads(done.stdout)[0]["success_rate"] == 1


class Peeking(Extra):
    def finish(self, state, step):
        state.x = state.x + (state.x.mean(axis=0) - state.x) / 2


class Plain(optim.Algorithm):
    """No dataclass, and a gain that follows from the problem."""

    alpha = None

    def prepare(self, problem, graph, start):
        self.alpha = self.alpha or 1 / problem.scales(start).most
        return self

    def start(self, x, step):
        return optim.State(x=x)

    def send(self, state, step):
        return state.x[0]


def test_an_algorithms_gains_are_the_controllers_and_its_faults_are_named():
    team = flockopt.make_env("open", physics="fast").unwrapped.team
    assert flockopt.make_controller(Plain, team, False).gains["alpha"] == pytest.approx(0.5)
    assert flockopt.make_controller(Extra(alpha=0.2), team, False).algorithm == Extra(alpha=0.2)
    ours = flockopt.make_controller(optim.ADMM(relaxation=0.5), team, False, penalty=3)
    assert ours.algorithm == optim.ADMM(relaxation=0.5, penalty=3)
    with pytest.raises(AssertionError, match="not local"):
        flockopt.check_controller(Peeking)
    with pytest.raises(flockopt.InputError, match=r"Plain.send must return shape \(5, F\)"):
        measure("open", Plain)


class Counting(flockopt.DroneController):
    rounds = None
    log = ()

    def start(self, obs):
        self.count = 0

    def send(self, obs):
        self.count += 1
        return [self.count]

    def receive(self, obs, inbox):
        self.log.append((self.count, {j: message[0] for j, message in inbox.items()}, inbox.fresh))

    def command(self, obs):
        return np.zeros(3)


def test_a_drone_learns_which_messages_are_fresh_and_can_wait_for_them():
    measure("open", Counting, duration=1, loss=0.3, log=(log := []))
    assert all(fresh == {j for j in heard if heard[j] == count} for count, heard, fresh in log)
    assert np.mean([len(fresh) for *_, fresh in log]) == pytest.approx(1.4, abs=0.1)
    waiting = type("Waiting", (Counting,), {"synchronous": True})
    measure("open", waiting, duration=1, loss=0.3, delay=0.01, log=(log := []))
    assert len(log) > 100
    assert all(list(heard.values()) == [count] * 2 and len(fresh) == 2 for count, heard, fresh in log)


@pytest.mark.parametrize(("name", "copies"), [("admm", 1), ("gradient-tracking", 2), (Extra, 2)])
def test_a_controller_fills_its_bandwidth_and_no_more(name, copies):
    """Traffic counts a broadcast once for each of the two neighbours, and the radio sends it once."""
    allowed = flockopt.make_env("open", physics="fast", bandwidth=600).unwrapped.team.controller_bandwidth
    sent = measure("open", name, safety=False, bandwidth=600, duration=5, on_collision="continue")["floats_per_second"]
    assert 4 * sent / copies == pytest.approx(allowed, rel=0.03)


def test_a_bare_barriers_plane_is_the_papers_before_a_pillar_and_touches_a_wall():
    obstacles = [
        {"shape": "cylinder", "center": [1, 0], "radius": 0.4},
        {"shape": "box", "center": [0, 0.9], "size": [1, 0.2]},
    ]
    env = flockopt.make_env(scenario([[0, 0]], obstacles=obstacles), physics="fast", task="track")
    observation = env.reset(seed=0)[0]
    policy = flockopt.make_controller("barrier", env, safety=False)
    hull = env.unwrapped.team.radius + policy.gains["clearance"]
    theta = 0.5 - (0.4**2 - hull**2) / 2  # (53), at a distance of 1 m
    assert policy._sense_workspace(observation)[1][0, :2] == pytest.approx([theta - hull, 0.8 - hull], abs=1e-6)


def test_a_bare_formation_slows_down_at_a_gap_that_is_too_narrow_for_it():
    assert measure("boulders", "barrier", safety=False, seed=1027, duration=40)["first_contact"] is None


@pytest.mark.parametrize(("source", "name"), [("open", "barrier"), ("open", "graph-qp"), ("silent", "barrier")])
def test_bare_drones_that_avoid_do_not_meet_on_their_way_into_formation(source, name):
    def contacts(**gains):
        return sum(measure(source, name, seed, safety=False, duration=4, **gains)["collisions"] for seed in range(3))

    assert contacts() == 0 < contacts(avoid=False)


def test_a_leak_ends_a_sign_that_circulates_round_the_graph():
    def left(leak):
        env = flockopt.make_env("fenced", physics="fast", on_collision="continue")
        policy, observation = flockopt.make_controller("barrier", env, False, leak=leak), env.reset(seed=100)[0]
        clockwise = np.where(observation["link_id"] == (np.arange(5)[:, None] + 1) % 5, 1.0, -1.0)
        for step in range(5 * 48):
            observation = env.step(policy(observation))[0]
            if step == 2 * 48:
                policy._runner.state.signs.total[..., 0] += 20 * clockwise
        return abs((policy._runner.state.signs.total[..., 0] * clockwise).mean())

    assert left(1.0) < 2 < 15 < left(0.0)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("name", "variable", "most"), [("extra", "correction", 1.0), ("adaptive-barrier", "gain", 301)]
)
def test_nothing_piles_up_behind_fences_and_a_rail(name, variable, most):
    env = flockopt.make_env("fenced", physics="fast", duration=100, on_collision="continue")
    gains = {"beta_max": 300.0} if name == "adaptive-barrier" else {}
    policy, observation = flockopt.make_controller(name, env, safety=False, **gains), env.reset(seed=100)[0]
    for _ in range(90 * 48):
        observation = env.step(policy(observation))[0]
    assert np.abs(getattr(policy._runner.state, variable)).max() < most


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("scenario", "name", "tuned"),
    [
        ("lossy", "directed-tracking", {"alpha": 0.04, "momentum": 0.5}),
        ("lossy", "push-pull", {"alpha": 0.33}),
        ("lossy", "projection", {"rate": 20}),
        ("open", "consensus", {"coupling": 137}),
    ],
)
def test_defaults_are_within_three_times_of_tuned_gains(scenario, name, tuned):
    default, best = (error(scenario, name, arrange="formation", **gains) for gains in ({}, tuned))
    assert default < 3 * best
