"""Agents fly as a batch does, and put up with a bad network."""

from dataclasses import replace

import numpy as np
import pytest
from agents_support import STEP, Air, fly_agents, row_of, settled_error

import flockopt
from flockopt import optim
from flockopt.envs import FlockEnv


class Averaging(flockopt.DroneController):
    """Reads messages, beacons, its number and its random generator."""

    def start(self, obs):
        self.belief = obs["target_center"] + 0.01 * self.rng.normal(size=3) + 0.01 * self.index

    def send(self, obs):
        return self.belief

    def receive(self, obs, inbox):
        self.belief = np.mean([self.belief, *(inbox[drone] for drone in sorted(inbox.fresh))], axis=0)

    def command(self, obs):
        return self.belief + obs["offset"] - obs["position"] + 0.1 * obs["link_velocity"].sum(axis=0)


class Diffusion(optim.Algorithm):
    def start(self, x, step):
        return optim.State(x=x)

    def send(self, state, step):
        return state.x

    def receive(self, state, step):
        state.x = state.x - 0.2 * step.inbox.disagreement(state.x) - 0.01 * step.local.gradient(state.x)


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize(
    ("scenario", "controller", "settings"),
    [
        ("open", "admm", {}),
        ("open", "admm", {"delay": 3 * STEP, "quantization": 0.001}),
        ("open", "admm", {"outages": [{"drone": 1, "start": 0.3, "end": 0.6}]}),
        ("lab", "barrier", {}),
        ("open", "gradient-tracking", {}),
        ("directed", "directed-tracking", {}),
        ("payload", "allocation", {}),
        ("doorway", "graph-qp", {}),
        ("swap", "dmpc", {}),
        ("swap", "orca", {}),
        ("silent", "barrier", {"delay": 0}),
        ("patrol", "direct", {"duration": 3.0}),
        ("hall", "watch", {}),
        ("matching", "assign", {}),
        ("matching", "cbaa", {}),
        ("hall", "finite-time", {}),
        ("hall", "local", {}),
        ("lookout", "watch", {"duration": 2.0}),
        ("lookout", "finite-time", {"duration": 2.0}),
        ("matching", "admm", {}),
        ("matching", Diffusion, {}),
        ("open", Averaging, {}),
        ("open", Diffusion, {}),
    ],
)
def test_agents_in_lockstep_fly_exactly_as_the_batch(scenario, controller, settings):
    settings = {"duration": 1.0, "rounds": 1, "delay": STEP} | settings
    batch = flockopt.fly(scenario, controller, physics="fast", seed=3, **settings)
    # Only a row can tell of links that follow distance, and of outages.
    needs_links = scenario in ("silent", "doorway", "patrol", "hall", "lookout", "matching") or "outages" in settings
    flown = fly_agents(scenario, controller, seed=3, links=needs_links, **settings)
    assert np.abs(batch["position"][-1] - batch["position"][0]).max() > 0.05
    np.testing.assert_array_equal(flown.position, batch["position"])


@pytest.mark.parametrize("policy", ["ppo", "sac", "ippo"])
def test_learned_agents_command_what_the_batch_does_to_float32_rounding(policy):
    env = FlockEnv("open", physics="fast", rounds=1, delay=STEP)
    batch = flockopt.make_controller(policy, env, safety=False)
    agents = [flockopt.make_agent(policy, env, drone, safety=False) for drone in range(env.team.num_drones)]
    obs, packets = env.reset(seed=0)[0], []
    for _ in range(48):
        action = batch(obs)
        # ippo reads beacons, of which the simulator hands out the first before any packet could bring it.
        rows = [row_of(obs, agent.index, links=policy == "ippo") for agent in agents]
        velocities, packets = zip(*(agent.step(rows[agent.index], packets) for agent in agents), strict=True)
        np.testing.assert_allclose(velocities, action * env.team.max_speed, atol=1e-4)
        obs = env.step(action)[0]


def test_ippo_flies_on_the_beacons_in_its_packets():
    settings = {"arrange": "formation", "duration": 6}
    batch = flockopt.fly("open", "ippo", physics="fast", seed=0, rounds=1, delay=STEP, **settings)
    flown = fly_agents("open", "ippo", **settings)
    assert settled_error(flown) == pytest.approx(batch.metrics["slot_error"], abs=0.01)


def test_admm_holds_a_centimetre_under_loss_and_reordering_that_it_was_not_told_of():
    flown = fly_agents("open", "admm", Air(loss=0.3, jitter=3), duration=12)
    assert flown.success and flown.error[-200:].max() < 0.01
    assert all(agent.counts.reordered > 50 for agent in flown.agents)


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "controller", "seconds"),
    [("corridor", "graph-qp", 25), ("doorway", "graph-qp", 28), ("hall", "watch", 15)],
)
def test_courses_are_flown_under_loss_and_reordering(scenario, controller, seconds):
    flown = fly_agents(scenario, controller, Air(loss=0.3, jitter=3), links=True, duration=seconds)
    assert flown.success and not flown.collisions


@pytest.mark.thinned(every=2)
@pytest.mark.parametrize("controller", ["admm", "gradient-tracking"])
@pytest.mark.parametrize("dead_steps", [0, 48])
def test_an_agent_that_restarts_in_mid_flight_rejoins(controller, dead_steps):
    def meddle(step, agents):
        if step == 49:
            agents[2] = None
        if step == 49 + dead_steps:
            assert (2 in agents[1].links) == (dead_steps == 0)
            agents[2] = flockopt.make_agent(controller, agents[0].team, 2)

    settings = {"num_drones": 4, "duration": 14, "targets.0.speed": 0.05}
    undisturbed = flockopt.fly("open", controller, physics="fast", rounds=1, delay=STEP, **settings)
    flown = fly_agents("open", controller, meddle=meddle, **settings)
    assert flown.agents[2].links == [1, 3] and not flown.collisions
    assert np.abs(flown.position[-1] - undisturbed["position"][-1]).max() < 0.01


def lockstep(count=3, controller="admm", **settings):
    """Agents that have exchanged packets for ten steps, a function that gives their rows, and the packets by step."""
    env = FlockEnv("open", physics="fast", num_drones=count, **settings)
    obs = env.reset(seed=0)[0]
    agents = [flockopt.make_agent(controller, env.team, drone) for drone in range(count)]

    def row(drone, step):
        return row_of(obs, drone) | {"time": step * STEP}

    history = [[]]
    for step in range(10):
        history.append([agent.step(row(agent.index, step), history[-1])[1] for agent in agents])
    return agents, row, history[1:]


def test_packets_that_are_of_no_use_change_nothing_and_are_counted():
    (clean, *_), row, history = lockstep(4)
    (pestered, *_), _, _ = lockstep(4)
    good = history[-1]
    other_team = lockstep(3)[2][-1][1]
    flipped = bytearray(good[1])
    flipped[30] ^= 4
    before = pestered.counts
    bad = [good[1], history[-2][3], other_team, good[1][:-1], bytes(flipped), b"hello", b""]
    assert same(pestered.step(row(0, 10), [*good, *bad]), clean.step(row(0, 10), good))
    for step in range(11, 50):
        assert same(pestered.step(row(0, step), [history[0][1]] * (step == 49)), clean.step(row(0, step)))
    counts = pestered.counts
    assert (counts.repeated, counts.foreign, counts.damaged, counts.late) == (2, 1, 3, 1)
    assert (counts.accepted - before.accepted, counts.unlinked - before.unlinked) == (2, 2)


def same(one, other):
    return np.array_equal(one[0], other[0]) and one[1] == other[1]


def test_an_old_message_never_replaces_a_newer_one():
    (in_order, sender, _), row, _ = lockstep()
    (reordered, *_), _, _ = lockstep()
    old, new = (sender.step(row(1, step))[1] for step in (10, 11))
    for agent in (in_order, reordered):
        agent.step(row(0, 12), [new])
    assert same(reordered.step(row(0, 13), [old]), in_order.step(row(0, 13)))
    assert reordered.counts.reordered == 1


def test_a_packet_from_a_clock_far_ahead_does_not_shut_its_sender_out():
    (agent, sender, _), row, history = lockstep()
    ahead = flockopt.make_agent("admm", sender.team, 1).step(row(1, 5000))[1]
    accepted = agent.counts.accepted
    agent.step(row(0, 10), [ahead, history[-1][1]])
    assert (agent.counts.foreign, agent.counts.accepted) == (1, accepted + 1)


def test_missed_steps_are_made_up_for():
    (steady, *_), row, _ = lockstep()
    (stalled, *_), _, _ = lockstep()
    for step in range(10, 15):
        last = steady.step(row(0, step))
    assert same(stalled.step(row(0, 14)), last)


def test_a_loop_that_outruns_the_teams_period_is_warned():
    (agent, *_), row, _ = lockstep()
    with pytest.warns(UserWarning, match="set dt to your loop's period"):
        for half_step in range(20, 60):
            agent.step(row(0, half_step / 2))


def test_without_a_graph_drones_link_to_the_nearest_that_they_hear_and_read_their_beacons():
    rows = []

    class Listener(flockopt.DroneController):
        def command(self, obs):
            rows.append(obs)
            return np.zeros(3)

    team = flockopt.Team(task="allocate", num_drones=4, edges=None, max_links=1)
    places = np.array([[0, 0, 1], [1, 0, 1], [2.5, 0, 1], [3, 0, 1]])
    agents = [flockopt.make_agent(Listener, team, drone, safety=False) for drone in range(4)]
    obs = team.blank_observation() | {"position": places, "weight": np.arange(1, 5)}
    packets = []
    for step in range(3):
        packets = [agent.step(row_of(obs, agent.index) | {"time": step * STEP}, packets)[1] for agent in agents]
    assert [agent.links for agent in agents] == [[1], [0], [3], [2]]
    assert rows[-1]["link_position"].tolist() == [[2.5, 0, 1]] and rows[-1]["link_weight"].tolist() == [3]


def test_a_narrow_bandwidth_leaves_steps_without_a_packet():
    flown = fly_agents("open", "admm", num_drones=3, bandwidth=400, duration=10)
    assert flown.agents[0].counts.sent < 240 and flown.agents[0].links == [1, 2]
    assert settled_error(flown) < 0.2


def test_bad_input_is_refused_with_its_cause():
    env = FlockEnv("open", physics="fast")
    obs, team = env.reset(seed=0)[0], env.team
    agent = flockopt.make_agent("admm", team, 3)
    row = row_of(obs, 3)
    for call, message in [
        (lambda: flockopt.make_agent("central", team, 0), "reads every drone's row"),
        (lambda: flockopt.make_agent("dmpc", team, 0, optimizer="central"), "reads every drone's row"),
        (lambda: flockopt.make_agent("admm", team, 5), "from 0 to 4"),
        (lambda: flockopt.make_agent("admm", "open", 0), "needs a Team"),
        (lambda: flockopt.make_agent("admm", replace(team, max_links=1), 0), "max_links"),
        (lambda: agent.step(obs, []), "one drone's row"),
        (lambda: agent.step(row | {"position": [0, np.nan, 1]}, []), "position of drone 3"),
        (lambda: agent.step(row | {"time": 1.7e9 / 2}, []), "seconds since"),
        (lambda: agent.step(row, b"one packet"), "list of bytes"),
        (lambda: agent.step(row, ["text"]), "list of bytes"),
        (lambda: agent.step({"time": 0, "position": [0, 0, 1]}, []), "no key"),
    ]:
        with pytest.raises(flockopt.InputError, match=message):
            call()
    assert np.isfinite(agent.step({key: value.tolist() for key, value in row.items()}, [])[0]).all()
