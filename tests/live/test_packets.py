"""The format of packets, and the reader under a seeded fuzz."""

import struct
import zlib

import numpy as np
import pytest
from agents_support import STEP, row_of

import flockopt
from flockopt.controllers.agent import packets
from flockopt.controllers.agent.packets import Packet, Section


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def test_the_layout_is_the_manuals():
    data = packets.encode(Packet(0xDEADBEEF, 3, 7, 9, (Section(1, 2, np.array([0.5, -2.0])),), (5,)))
    by_hand = b"FO\x02\xef\xbe\xad\xde\x03\x00\x07\x00\x00\x00\x09\x00\x00\x00\x01\x05\x00"
    by_hand += b"\x01\x00\x00\x00\x02\x00\x08\x02\x00"
    assert data == sealed(by_hand + struct.pack("<dd", 0.5, -2.0))
    *header, (section,), layers = packets.decode(data)
    assert layers == (5,)
    assert header == [0xDEADBEEF, 3, 7, 9] and section[:2] == (1, 2) and section.numbers.tolist() == [0.5, -2.0]
    with pytest.raises(packets.OtherVersionError):
        packets.decode(sealed(b"FO\x01" + data[3:-4]))


def test_every_flipped_bit_and_every_cut_is_noticed():
    data = packets.encode(Packet(1, 0, 0, 5, (Section(0, packets.EVERYONE, np.arange(6, dtype="f4")),)))
    flipped = [(int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for damaged in [*flipped, *(data[:length] for length in range(len(data))), data + b"\0"]:
        with pytest.raises(packets.DamagedPacketError):
            packets.decode(damaged)


def test_messages_too_long_for_a_datagram_are_refused():
    with pytest.raises(flockopt.InputError, match="a packet holds"):
        packets.encode(Packet(1, 0, 0, 0, (Section(0, 0, np.zeros(70_000)),)))


def mutated(rng, data):
    body = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(body) + 1)
        body[at : at + rng.choice([0, 1, 1, 4, 200])] = rng.bytes(rng.choice([0, 1, 1, 4, 40]))
    return bytes(body)


@pytest.mark.parametrize("checksum_mended", [False, True])
def test_an_agent_survives_a_seeded_fuzz(checksum_mended):
    """With the checksum mended the packets reach the controller, which may be misled but must fly on."""
    rng = np.random.default_rng(0)
    env = flockopt.envs.FlockEnv("doorway", physics="fast", num_drones=2)
    obs = env.reset(seed=0)[0]
    sender, target, twin = (flockopt.make_agent("dmpc", env, drone) for drone in (0, 1, 1))
    packet, handed = b"", 0
    for step in range(150):
        rows = [row_of(obs, drone, links=True) | {"time": step * STEP} for drone in (0, 1)]
        if checksum_mended:
            junk = [sealed(mutated(rng, packet[:-4])) for _ in range(40)]
        else:
            junk = [each for each in (mutated(rng, packet) for _ in range(40)) if each != packet]
        handed += sum(map(bool, [*junk, packet]))
        velocity, answer = target.step(rows[1], [*junk, packet])
        assert np.linalg.norm(velocity) <= 1.001 * env.team.max_speed
        assert checksum_mended or np.array_equal(velocity, twin.step(rows[1], [packet])[0])
        packet = sender.step(rows[0], [answer])[1]
    counts = target.counts
    assert counts.accepted + counts.damaged + counts.foreign + counts.unlinked + counts.late + counts.repeated == handed
    assert counts.damaged > 1000 and (counts.foreign > 0) == checksum_mended
