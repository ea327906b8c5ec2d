"""Loopback itself: what it can carry, and a relay that delays it.

Run as `link.py PORT TARGET_PORT MILLISECONDS` it is the relay, which adds that much to a round trip. With
`ADDRESS NAMESPACE` after those, it leads from that address to the same one in another network namespace.
"""

import ctypes
import multiprocessing
import queue
import socket
import sys
import threading
import time

from work import MIB, seconds

ROUND_TRIPS = 20_000
STREAMED_MIB = 2048


def connect(port: int, address: str = "127.0.0.1") -> socket.socket:
    connection = socket.create_connection((address, port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def echo_then_swallow(listener: socket.socket) -> None:
    connection, _ = listener.accept()
    for _ in range(ROUND_TRIPS):
        connection.send(connection.recv(1))
    buffer = bytearray(MIB)
    while connection.recv_into(buffer):
        pass


def limits() -> tuple[float, float]:
    """Between two processes: microseconds a round trip, and MiB a second in one stream."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        peer = multiprocessing.Process(target=echo_then_swallow, args=(listener,))
        peer.start()
        with connect(listener.getsockname()[1]) as connection:
            piece = bytes(MIB)

            def ping() -> None:
                for _ in range(ROUND_TRIPS):
                    connection.send(b"x")
                    connection.recv(1)

            def stream() -> None:
                for _ in range(STREAMED_MIB):
                    connection.sendall(piece)

            figures = seconds(ping) / ROUND_TRIPS * 1e6, STREAMED_MIB / seconds(stream)
        peer.join()
        return figures


def carry(source: socket.socket, sink: socket.socket, delay: float) -> None:
    on_the_wire: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def deliver() -> None:
        while True:
            due, data = on_the_wire.get()
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            if not data:
                return sink.shutdown(socket.SHUT_WR)
            sink.sendall(data)

    threading.Thread(target=deliver, daemon=True).start()
    while data := source.recv(MIB):
        on_the_wire.put((time.monotonic() + delay, data))
    on_the_wire.put((time.monotonic() + delay, b""))


def relay(port: int, target: int, milliseconds: int, address: str = "127.0.0.1", namespace: str | None = None) -> None:
    with socket.create_server((address, port)) as listener:
        if namespace:
            with open(namespace) as there:
                if ctypes.CDLL(None).setns(there.fileno(), 0) != 0:
                    raise SystemExit(f"cannot enter {namespace}")
        while True:
            near, far = listener.accept()[0], connect(target, address)
            near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for ends in (near, far), (far, near):
                threading.Thread(target=carry, args=(*ends, milliseconds / 2000), daemon=True).start()


if __name__ == "__main__":
    relay(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
