"""The papers' examples. The expected values were computed independently of this package."""

import json
from dataclasses import replace

import numpy as np
import pytest

from flockopt import optim
from flockopt.bench.papers import EXAMPLES, liu, santilli, shi, sun, wen

SLOW_EXAMPLES = ("sun-2", "sun-crazyflies", "wen-1-variant", "wen-2", "shi-consensus-rho", "liu-1-momentum")
RUN_BY_THE_COMMAND = ("shi-central", "liu-2")  # in tests of `flockopt reproduce`
LEFT_OUT = SLOW_EXAMPLES + RUN_BY_THE_COMMAND


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in LEFT_OUT)) for name in EXAMPLES]
)
def test_every_example_settles_and_draws(name, tmp_path, no_layout):
    example = EXAMPLES[name]()
    example.draw(tmp_path / "figure.png")
    summary = example.summary(name)
    assert summary["passed"]
    assert summary["error"] <= (1e-6 if name.startswith("liu") else 1e-3)
    assert (summary["distance_to_optimum"] > 0.1) == (name.startswith("sun") or name == "shi-identical-hessian")


@pytest.mark.parametrize(
    ("number", "t", "optimum", "penalized"),
    [
        (1, 5, (6.233008, 1.843804), (6.235782, 1.835265)),
        (1, 10, (3.536137, -5.453965), (3.542240, -5.455720)),
        (1, 20, (0.199802, 0.607885), (0.202013, 0.607098)),
        (2, 5, (6.175399, 1.824601), (6.186261, 1.822868)),
        (2, 10, (14.724508, -1.724508), (13.482495, -2.139880)),
        (2, 20, (13.777064, 9.222936), (11.589843, 8.490366)),
    ],
)
def test_sun_references(number, t, optimum, penalized):
    problem, algorithm = sun.setup(number)
    assert problem.optimum(t)[0] == pytest.approx(optimum, abs=2e-6)
    assert algorithm.penalized_optimum(problem, t) == pytest.approx(penalized, abs=2e-6)


def test_shi_references():
    assert [shi.CONSENSUS.optimum(t)[0, 0] for t in (1, 5, 10)] == pytest.approx(
        [-0.096548, -0.188918, 0.004917], abs=1e-6
    )
    assert shi.ALLOCATION.optimum(10)[:, 0] == pytest.approx(
        [7.047577, 3.489875, 2.582643, 2.161463, 1.769595, 1.361411], abs=1e-6
    )
    assert shi.CENTRAL.optimum(10)[0, 0] == pytest.approx(-0.571547, abs=1e-6)


def test_shi_bounds():
    assert optim.FiniteTime.gain_bound(shi.GRAPH, 0.6, 1, 6) == pytest.approx(3.6)
    assert optim.Allocation.allocation_gain_bound(shi.GRAPH, 0.6, 1, 1, 6) == pytest.approx(9.6)
    phi = optim.Phi(1, 0.5, 1, 1.1)
    assert phi.settling_time() == pytest.approx(12.04, abs=0.005)
    z, steps = np.array([1e6]), 0
    while z[0] > 1e-12:
        z, steps = phi.backward_step(z, 1e-3), steps + 1
    assert steps * 1e-3 == pytest.approx(7.96, abs=0.03)


def test_wen_references():
    assert wen.first(3).optimum()[0] == pytest.approx([-0.225380, -2.517325, -1.269756], abs=1e-6)
    assert wen.first(1).optimum()[0] == pytest.approx([-0.475769, -1.801758, -2.127748], abs=1e-6)
    assert wen.second().optimum()[0] == pytest.approx([1.151511, 0.303146, -0.772671], abs=1e-6)


def test_santilli_references():
    at_zero = [-0.105735, 0.098401, 0.092287, 0.148924, 0.092135, 0.021348, 0.253856, 0.022480, -0.020049, 0.048554]
    at_ten = [-0.092635, -0.092451, 0.087389, 0.061896, 0.246151, 0.183704, 0.331344, -0.146101, -0.081720, 0.128045]
    assert santilli.PROBLEM.optimum(0)[:, 0] == pytest.approx(at_zero, abs=1e-6)
    assert santilli.PROBLEM.optimum(10)[:, 0] == pytest.approx(at_ten, abs=1e-6)
    assert santilli.PROBLEM.multipliers(10) == pytest.approx(
        [0.153789, 0.305036, 0, 0.007816, 0, 0.223792, 0.784923], abs=1e-6
    )
    assert len(santilli.PROBLEM.graph().edges) == 14


def test_liu_references():
    assert liu.problem().optimum()[0] == pytest.approx([-1.993943, -1.005405, 0.002972, 0.990710, 1.923286], abs=1e-6)
    assert liu.problem(1.5).optimum()[0] == pytest.approx([-2, -1.505405, 0.002972, 1.490710, 2], abs=1e-6)
    stationary = np.array([8, 8, 4, 2, 3, 6, 8, 8]) / 47
    assert stationary @ optim.Graph.unbalanced(8).row_stochastic_weights() == pytest.approx(stationary)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("number", "momentum", "iterations"), [(1, 0.1, 644), (2, 0.1, 206), (1, 0.75, 106), (1, 0.0, 719)]
)
def test_liu_iteration_counts(number, momentum, iterations):
    result = liu.run(number, momentum=momentum, samples=1001)
    assert np.flatnonzero(result.error >= 1e-6)[-1] + 1 == pytest.approx(iterations, abs=1)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("problem", "graph", "algorithm", "start", "duration", "dt", "chatter"),
    [
        (shi.CONSENSUS, shi.GRAPH, optim.FiniteTime(alpha=4, form="printed"), shi.START, 4, 1e-3, 9.3e-3),
        (
            shi.CONSENSUS,
            shi.GRAPH,
            optim.FiniteTime(alpha=4, rho=2, feedback=False, form="printed"),
            shi.START,
            4,
            1e-3,
            9.3e-3,
        ),
        (
            shi.ALLOCATION,
            shi.GRAPH,
            optim.Allocation(alpha=10, form="printed"),
            shi.START / np.arange(1, 7),
            2.5,
            1e-3,
            5.7e-2,
        ),
        (shi.CENTRAL, [], optim.Central(feedback=False, form="printed"), 2, 10, 1e-2, 5.0e-3),
        (shi.CENTRAL, [], optim.Central(form="printed"), 2, 10, 1e-2, 5.5e-4),
        (
            wen.first(3),
            optim.Graph.ring(3),
            optim.Projection(sigma=2, coupling=5, form="printed"),
            wen._STARTS[3],
            8,
            1e-3,
            3.3e-2,
        ),
        (santilli.PROBLEM, santilli.PROBLEM.graph(), optim.KKTFlow(alpha=0.3, form="printed"), 0, 10, 1 / 480, 1.3e-2),
    ],
)
def test_printed_forms_chatter_by_the_known_amount(problem, graph, algorithm, start, duration, dt, chatter):
    result = optim.solve(problem, graph, algorithm, start, duration=duration, dt=dt)
    assert result.error[50:].max() == pytest.approx(chatter, rel=0.6)


def test_reproduce_shows_the_printed_law_beside_ours(cli, tmp_path, no_layout):
    (ours,) = json.loads(cli("reproduce", "shi-central", "--form", "printed", "--out", tmp_path, "--json").stdout)
    assert ours["error"] < 1e-6
    assert ours["printed"]["error"] == pytest.approx(4.4e-4, rel=0.1)
    assert (tmp_path / "shi-central-printed.png").exists()


def test_the_printed_barrier_leaves_its_domain():
    problem, algorithm = sun.setup(1, form="printed")
    with pytest.warns(RuntimeWarning, match="left the barrier's domain"):
        result = optim.solve(problem, sun.GRAPH, algorithm, sun.START, duration=60)
    assert result.status == "left-domain"
    assert np.isfinite(result.x).all()


def test_the_literal_adaptive_gain_grows_for_ever_and_the_dead_band_stops_it():
    gains = {}
    for dead_band in (0, 20):
        problem, algorithm = sun.setup(2, form="printed", dead_band=dead_band)
        result = optim.solve(problem, sun.GRAPH, algorithm, sun.START, duration=2, dt=1e-3, samples=2)
        gains[dead_band] = result.variables["gain"][-1].mean()
    assert gains[0] == pytest.approx(5 + 4 * 2, rel=0.01)
    assert 5 < gains[20] < 0.9 * gains[0]


def test_the_printed_barrier_stays_in_its_domain_in_gradient_form():
    """At this step the Euler step on x leaves the domain."""
    problem, algorithm = sun.setup(1, form="printed")
    problem = optim.ConsensusProblem([a.cost for a in problem._agents], 2, [[optim.HalfSpace([-1, 1], np.cos)]] * 12)
    options = {"duration": 8, "dt": 0.01, "samples": 2, "tolerance": 0.2}
    with pytest.warns(RuntimeWarning, match="left the barrier's domain"):
        optim.solve(problem, sun.GRAPH, algorithm, sun.START, **options)
    result = optim.solve(problem, sun.GRAPH, replace(algorithm, gradient_form=True), sun.START, **options)
    assert result.status == "ok"
    assert result.error[-1] < 0.83  # the chatter of a plain sign at this step
