"""Measures a pool in a bucket beside `rclone mount`, on a source tree and on a large file.

Run it with our programs, rclone and SeaweedFS's `weed` on the PATH. Both sides reach one SeaweedFS
on loopback through a relay, which counts requests and holds each back as a distant store would.
A write is timed until its last byte is in the bucket, and a read begins with empty caches.
"""

import argparse
import os
import re
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import work
from rig import Rig, Word, free_port, mounted, run

LARGE_MIB = 128
KEY, SECRET = "bench", "bench-secret"
REQUEST = re.compile(rb"(GET|PUT|POST|HEAD|DELETE) /\S* HTTP/1\.1\r\n")


class Relay:
    """Forwards connections to `port`, and delays each request by `delay` seconds."""

    def __init__(self, port: int, delay: float) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port, self.delay = port, delay
        self.requests: list[bytes] = []
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            client, _ = self.listener.accept()
            server = socket.create_connection(("127.0.0.1", self.port))
            for source, sink in (client, server), (server, client):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.pump, args=(source, sink), daemon=True).start()

    def pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 20):
                if request := REQUEST.match(data):
                    self.requests.append(request[1])
                    time.sleep(self.delay)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


def start_store(rig: Rig, delay: float) -> Relay:
    """Aims this process's children at a new store, which has the bucket `bench`."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "RCLONE_")) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    folder, port = rig.folder(), free_port()
    relay = Relay(port, delay)
    endpoint = f"http://127.0.0.1:{relay.listener.getsockname()[1]}"
    os.environ.update(AWS_ENDPOINT_URL=endpoint, AWS_ACCESS_KEY_ID=KEY, AWS_SECRET_ACCESS_KEY=SECRET)
    os.environ.update(RCLONE_S3_ENDPOINT=endpoint, RCLONE_S3_ACCESS_KEY_ID=KEY, RCLONE_S3_SECRET_ACCESS_KEY=SECRET)
    os.environ.update(RCLONE_S3_PROVIDER="SeaweedFS", RCLONE_CONFIG=os.devnull, JBOD_CONFIG_DIR=str(rig.folder()))
    others = ["master.port", "volume.port", "filer.port"]
    ports = [f"-{name}={free_port()}" for name in others + [f"{name}.grpc" for name in [*others, "s3.port"]]]
    rig.serve(
        *(port, "weed", "server", f"-dir={folder}", "-ip=127.0.0.1", "-master.telemetry=false", "-master.peers=none"),
        *("-master.volumeSizeLimitMB=1024", "-volume.max=32", "-volume.preStopSeconds=0", "-s3", f"-s3.port={port}"),
        *("-s3.port.iceberg=0", f"-filer.localSocket={folder}/filer", f"-s3.localSocket={folder}/s3", *ports),
    )
    run("rclone", "mkdir", ":s3:bench")
    # The store sets a bucket's room aside when it gets the first object.
    run("rclone", "copyto", __file__, ":s3:bench/first")
    return relay


def measure(rig: Rig, relay: Relay, tar: Path, is_ours: bool) -> dict[str, tuple[float, int]]:
    """Seconds and requests, for each kind of work."""
    point, cache, control = rig.folder(), rig.folder() / "cache", f"127.0.0.1:{free_port()}"
    results: dict[str, tuple[float, int]] = {}
    command: tuple[Word, ...]
    if is_ours:
        (secret := rig.folder() / "secret").write_text("open sesame")
        run("jbodadm", "pool", "create", "bench", "s3://bench/pool", "--passphrase-file", secret)
        command = ("cachefs", "mount", "pool:bench/home", point)
    else:
        command = ("rclone", "mount", ":s3:bench/rclone", point, "--vfs-cache-mode", "full", "--cache-dir", cache)
        command += ("--vfs-write-back", "1s", "--transfers", "16", "--vfs-fast-fingerprint", "--use-server-modtime")
        command += ("--rc", "--rc-addr", control, "--rc-no-auth")

    def store() -> None:
        run("sync", point)
        while not is_ours and re.search(r'"uploads\w+": [1-9]', run("rclone", "rc", "--url", f"http://{control}", "vfs/stats")):
            time.sleep(0.1)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        shutil.rmtree(cache, ignore_errors=True)
        with mounted(point, *command):
            before, start = len(relay.requests), time.perf_counter()
            yield
            results[name] = (time.perf_counter() - start, len(relay.requests) - before)

    def write(action: Callable[[], object]) -> None:
        action()
        store()

    with timed("unpack 2,000 files"):
        write(lambda: run("tar", "-C", point, "--no-same-owner", "--no-same-permissions", "-xf", tar))
    with timed("grep -r"):
        work.grep(point / "tree")
    with timed("rm -r"):
        write(lambda: run("rm", "-r", point / "tree"))
    with timed(f"write {LARGE_MIB} MiB"):
        write(lambda: work.write_file(point / "large", LARGE_MIB))
    with timed(f"read {LARGE_MIB} MiB"):
        work.read_file(point / "large")
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delay", type=float, default=10, metavar="MS", help="added to each request (default: 10)")
    parser.add_argument("--only", choices=["pool", "rclone"], help="measure one side")
    arguments = parser.parse_args()
    sides = [arguments.only] if arguments.only else ["pool", "rclone"]
    with Rig() as rig:
        relay, tar = start_store(rig, arguments.delay / 1000), work.source_tree(rig.folder())
        columns = [measure(rig, relay, tar, side == "pool") for side in sides]
    print("| work | " + " | ".join(f"{side} | requests" for side in sides) + " |")
    print("| --- |" + " ---: | ---: |" * len(sides))
    for name in columns[0]:
        print(f"| {name} | " + " | ".join(f"{column[name][0]:.2f} s | {column[name][1]:,}" for column in columns) + " |")


if __name__ == "__main__":
    main()
