"""What the links put on the air: byte counts, quantization, thresholds and each link's own loss."""

import numpy as np
import pytest

from flockopt import optim
from flockopt.errors import ProblemError
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks

STAR = optim.Graph(5, [(0, 1), (0, 2), (0, 3)]).slots()[0]  # nobody hears agent 4
KEY = np.array([7])


def star(**options):
    network = Network(5, 3, KEY, 1, **options)
    network.connect(STAR)
    return network


@pytest.mark.parametrize("links", [{}, {"loss": 0.5, "delay": 2}])
def test_a_broadcast_counts_once_and_a_message_to_each_neighbour_counts_each(links):
    broadcast, addressed = star(**links), star(**links)
    for _ in range(10):
        broadcast.exchange(np.ones((5, 1, 2)))
        addressed.exchange(np.ones((5, 3, 2)))
    assert broadcast.aired.tolist() == [80, 80, 80, 80, 0]
    assert addressed.aired.tolist() == [240, 80, 80, 80, 0]


def coded(numbers, step):
    """The length of a message on the air, and what its receiver reads."""
    network = star(quantization=step)
    network.exchange(np.tile(numbers, (5, 1, 1)))
    return network.aired[0], network.inbox.values[1, 0]


def leb128_length(number):
    """Of a count of millimetres or of ones, with a bit for which and a bit for the sign."""
    count = int(number) if number == int(number) else round(number / 1e-3)
    return -(-(2 + (count if count >= 0 else ~count).bit_length()) // 7) if abs(count) < 2**26 else 5


def test_the_code_has_the_stated_lengths():
    lengths = {0.0: 1, 0.031: 1, -0.032: 1, 0.032: 2, 4.095: 2, 4.096: 3, 31.0: 1, 600.5: 4, 1e6 + 0.5: 5, np.inf: 5}
    assert {value: coded([value], 1e-3)[0] for value in lengths} == lengths
    assert coded([7.0, 0.5, -1.0, np.inf], 0.3)[1] == pytest.approx([7, 0.6, -1, np.inf])


def test_quantized_links_count_and_deliver_the_coded_bytes():
    rng = np.random.default_rng(0)
    message = (rng.normal(size=(5, 1, 9)) * 10.0 ** np.arange(-3, 6)).astype(np.float32).astype(float)
    lengths = [sum(map(leb128_length, row)) for row in message[:, 0]]
    network = star(quantization=1e-3)
    network.exchange(message)
    assert network.aired[:4].tolist() == lengths[:4]
    assert network.inbox.values[0, 1, :7] == pytest.approx(message[2, 0, :7].round(3), abs=1e-9)
    assert network.inbox.values[0, 1] == pytest.approx(message[2, 0], abs=5e-4)

    links = PacketLinks(5, 3, 9, KEY, 0, 0.0, quantization=1e-3)
    links.outbox[:], links.out_length[:] = message[:, 0], 9
    links.exchange(STAR)
    assert links.aired.tolist() == lengths
    assert np.array_equal(links.inbox[0, 1], network.inbox.values[0, 1].astype(np.float32))


def test_a_message_is_sent_only_when_it_has_changed_or_has_a_new_listener():
    network = star(threshold=0.25)
    for k in range(10):
        network.exchange(np.full((5, 1, 1), k / 10))
        assert network.inbox.values[1, 0] == pytest.approx(k // 3 * 0.3)
        assert network.inbox.fresh[1, 0]
    assert network.aired[0] == 4 * 4
    network.connect(optim.Graph(5, [(0, 1), (0, 2), (0, 4)]).slots()[0])
    network.exchange(np.full((5, 1, 1), 0.95))
    assert network.inbox.values[4, 0] == 0.95


def test_lost_news_is_repeated_ever_more_rarely():
    network = Network(5, 3, np.arange(40), 1, loss=0.4, threshold=0.1)
    network.connect(senders := np.tile(STAR, (40, 1)))
    for value in (0.0, 1.0):
        for _ in range(256):
            network.exchange(np.full((200, 1, 1), value))
    assert (network.inbox.values[senders >= 0] == 1).all()
    assert network.aired[0] == 2 * 4 * len([0, 1, 2, 4, 8, 16, 32, 64, 128, 192])


def test_each_link_can_have_its_own_loss():
    extra = np.zeros((5, 3))
    extra[0] = 0, 0.5, 1
    network, links = star(loss=0.2, wall_loss=0.5), PacketLinks(5, 3, 1, KEY, 0, 0.2)
    network.connect(STAR, link_loss=extra)
    arrived = np.zeros((2, 3))
    for _ in range(2000):
        network.exchange(np.ones((5, 1, 1)))
        links.out_length[:] = 1
        links.exchange(STAR, extra)
        arrived += network.inbox.fresh[0], links.in_length[0]
    assert arrived / 2000 == pytest.approx(np.tile([0.8, 0.4, 0], (2, 1)), abs=0.03)
    assert links.aired.tolist() == [8000] * 5
    assert not star(wall_loss=0.5).inbox.reliable
    with pytest.raises(ProblemError, match="wall_loss"):
        star().connect(STAR, link_loss=extra)


@pytest.mark.parametrize("saving", [{"quantization": 1e-3}, {"threshold": 1e-3}, {"threshold": 1e-3, "loss": 0.3}])
@pytest.mark.parametrize("algorithm", [optim.ADMM(), optim.FiniteTime(), optim.GradientTracking()], ids=type)
def test_fewer_bytes_leave_no_bias_that_grows(algorithm, saving):
    curvatures, centres = 1 + np.arange(6) % 3, np.sqrt(np.arange(6))
    problem = optim.ConsensusProblem([optim.Quadratic(h, -h * c) for h, c in zip(curvatures, centres, strict=True)], 1)
    options = {"duration": 20, "dt": 0.05, "samples": 2, "tolerance": 3e-3}
    saved = optim.solve(problem, optim.Graph.ring(6), algorithm, **options, **saving)
    plain = optim.solve(problem, optim.Graph.ring(6), algorithm, **options, loss=saving.get("loss", 0))
    assert saved.x[-1] == pytest.approx(np.average(centres, weights=curvatures), abs=3e-3)
    assert saved.bytes_sent[-1] < 0.6 * plain.bytes_sent[-1]
