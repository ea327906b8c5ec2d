"""Holds many ill-behaved connections to an NBD server on loopback, until it is killed.

Usage: nbd-crowd.py PORT COUNT idle|half-sent|unread
"""

import resource
import signal
import socket
import struct
import sys

READ, WRITE = 0, 1
# The client's flags, then the option EXPORT_NAME with an empty name.
HANDSHAKE = struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0)
GREETING_AND_EXPORT = 18 + 10


def request(command: int, length: int) -> bytes:
    return struct.pack(">IHHQQI", 0x25609513, 0, command, 0, 0, length)


def misbehave(port: int, number: int, manner: str) -> socket.socket:
    peer = socket.socket()
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    peer.connect(("127.0.0.1", port))
    if manner == "idle" and number % 2:
        return peer
    peer.sendall(HANDSHAKE)
    assert len(peer.recv(GREETING_AND_EXPORT, socket.MSG_WAITALL)) == GREETING_AND_EXPORT
    if manner == "half-sent":
        peer.sendall(request(WRITE, 32 << 20) + bytes(1000 << 10 if number < 100 else 31 << 10))
    elif manner == "unread" and number < 40:
        peer.sendall(request(READ, 1 << 20) * 64)
    return peer


def main() -> None:
    port, count, manner = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    crowd = [misbehave(port, number, manner) for number in range(count)]
    print("ready:", len(crowd), flush=True)
    signal.pause()


main()
