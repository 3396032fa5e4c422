"""The sockets over which agents talk."""

import ipaddress
import socket
from collections.abc import Iterable, Sequence

from flockopt.errors import InputError, UnavailableError
from flockopt.extensible import Extensible

LOOPBACK = "127.0.0.1"
_LARGEST = 65_535  # bytes
_MOST_IN_A_STEP = 2_000  # datagrams, so that a flood cannot keep an agent from flying

Address = tuple[str, int]


def parse_address(text: str) -> Address:
    """`"host:port"`, with one machine's IPv4 address as the host. No name is looked up."""
    host, _, port = str(text).rpartition(":")
    try:
        ip = ipaddress.IPv4Address(host)
        number = int(port)
    except ValueError:
        raise InputError(f"{text!r} is no address: give an IPv4 address and a port, as in {LOOPBACK}:47000") from None
    if ip.is_unspecified or ip.is_multicast or ip.is_reserved:
        raise InputError(f"{text!r} is not one machine's address; wildcard, multicast and broadcast are refused")
    if not 0 < number < 2**16:
        raise InputError(f"the port in {text!r} must be from 1 to 65535")
    return str(ip), number


def parse_addresses(texts: Sequence[str], count: int) -> list[Address]:
    addresses = [parse_address(text) for text in texts]
    if len(addresses) != count or len(set(addresses)) != count:
        raise InputError(f"give {count} different addresses, one for each drone, not {', '.join(texts) or 'none'}")
    return addresses


def bind(address: Address) -> socket.socket:
    """A UDP socket that never blocks. Port 0 takes any that is free."""
    own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        own.bind(address)
    except OSError as error:
        own.close()
        raise UnavailableError(
            f"cannot listen on {address[0]}:{address[1]}: {error.strerror}. It must be a free port of this machine"
        ) from None
    own.setblocking(False)
    return own


def datagrams(own: socket.socket) -> list[tuple[bytes, Address]]:
    """What is waiting on a socket from `bind`, with its senders."""
    found = []
    for _ in range(_MOST_IN_A_STEP):
        try:
            found.append(own.recvfrom(_LARGEST))
        except BlockingIOError:
            break
        except ConnectionError:  # the system reports that an earlier datagram found nobody
            continue
    return found


class UdpLink(Extensible):
    """One drone's end of a team's network. It sends to the listed addresses, and takes packets only from those.

    Args:
        addresses: `"host:port"` of each drone, in order.
        index: this drone's number. It listens on its own address, unless it is given the bound socket `bound`.

    Attributes:
        refused: how many datagrams came from any other address.
    """

    def __init__(self, addresses: Sequence[str], index: int, bound: socket.socket | None = None) -> None:
        self._addresses = parse_addresses(addresses, len(addresses))
        if index not in range(len(addresses)):
            raise InputError(f"index must be from 0 to {len(addresses) - 1}, not {index!r}")
        self._drones = {address: drone for drone, address in enumerate(self._addresses)}
        self._others = [drone for drone in range(len(addresses)) if drone != index]
        self._socket = bound or bind(self._addresses[index])
        self._socket.setblocking(False)
        self.refused = 0

    def send(self, packet: bytes, drones: Iterable[int] | None = None) -> None:
        """Send to each of `drones`, by default to all the others. An empty packet is not sent."""
        if not packet:
            return
        for drone in self._others if drones is None else drones:
            try:
                self._socket.sendto(packet, self._addresses[drone])
            except OSError:  # a full buffer or a network that is down loses the packet, as the air might
                continue

    def receive(self) -> list[bytes]:
        """The packets that have arrived since the last call. It does not wait."""
        return [packet for _, packet in self.receive_by_drone()]

    def receive_by_drone(self) -> list[tuple[int, bytes]]:
        """The same, each with the drone from whose address it came."""
        arrived = datagrams(self._socket)
        listed = [(self._drones[address], packet) for packet, address in arrived if address in self._drones]
        self.refused += len(arrived) - len(listed)
        return listed

    def close(self) -> None:
        """Free the port."""
        self._socket.close()
