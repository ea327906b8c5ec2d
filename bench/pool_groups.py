"""The comparisons of pools."""

import os
import re
import shutil
from functools import partial
from http.client import HTTPConnection

import rounds
import work
from comparison import Group, Measure, Row
from mounts import Mount, moosefs_mount, plain_mount, volume_mount
from rig import Rig, Word, background, free_port, is_listening, run, server_command
from work import LARGE_MIB, MIB

FULL_MIB = 512
"""The size of the member that is filled. Overwrites use up the rest of it within seconds."""
OVERWRITES = 20_000


def pool_mount(rig: Rig, ports: list[int], *flags: Word) -> Mount:
    name = f"bench{ports[0]}"
    run("jbodadm", "pool", "create", name, *(f"jbod://127.0.0.1:{port}" for port in ports), *flags)
    return volume_mount(rig, f"pool:{name}/files")


def parity_mount(rig: Rig, ports: list[int]) -> Mount:
    passphrase = rig.folder() / "passphrase"
    passphrase.touch(0o600)
    passphrase.write_text(os.urandom(16).hex())
    return pool_mount(rig, ports, "--redundancy", "2+1", "--passphrase-file", passphrase)


def pool(rig: Rig) -> Group:
    archive, targets = work.source_tree(rig.folder()), (0.8, 0.8, 0.8, 0.8)

    def measure(mount: Mount) -> list[float]:
        return rounds.files(mount) + rounds.tree(mount, archive)

    rows = rounds.file_rows("pool of one member", targets) + rounds.tree_rows("pool, 2,000 source files", targets)
    ours, theirs = pool_mount(rig, [rig.jbod_server()]), plain_mount(rig)
    return Group("a plain volume", rows, partial(measure, ours), partial(measure, theirs))


def bytes_written(metrics_port: int) -> float:
    connection = HTTPConnection("127.0.0.1", metrics_port)
    connection.request("GET", "/metrics")
    return float(re.findall(r"^jbod_written_bytes_total (\S+)", connection.getresponse().read().decode(), re.M)[0])


def full_pool(rig: Rig) -> Group:
    def filled(is_pool: bool) -> Measure:
        metrics = free_port()
        port = rig.jbod_server("--metrics", f"127.0.0.1:{metrics}", mebibytes=FULL_MIB)
        mount = pool_mount(rig, [port]) if is_pool else volume_mount(rig, f"jbod://127.0.0.1:{port}")
        with mount() as root:
            free = shutil.disk_usage(root).free
            work.write_file(root / "file", free * 4 // 5 // MIB)
            # These use up the room that has never been written, so that a pool has to clean from the first round on.
            work.random_overwrites(root / "file", FULL_MIB * MIB * 2 // 5 // 4096)

        def measure() -> list[float]:
            with mount() as root:
                before = bytes_written(metrics)
                rate = work.random_overwrites(root / "file", OVERWRITES)
                return [rate, (bytes_written(metrics) - before) / OVERWRITES]

        return measure

    rows = [
        Row("pool, 80% full: 4K random overwrites", "/s", 0.5),
        Row("pool, 80% full: written to the member for each", "bytes", None),
    ]
    return Group("a plain volume", rows, filled(True), filled(False))


def parity(rig: Rig) -> Group:
    ours = parity_mount(rig, [rig.jbod_server() for _ in range(3)])
    theirs = moosefs_mount(rig, servers=3, copies=2)
    rows = rounds.file_rows("encrypted 2+1 pool", (1, 1, 1, 3))
    return Group("MooseFS, two copies", rows, partial(rounds.files, ours), partial(rounds.files, theirs))


def degraded(rig: Rig) -> Group:
    ports = [rig.jbod_server(), rig.jbod_server(), free_port()]
    third = partial(background, partial(is_listening, ports[2]), *server_command(ports[2], rig.folder(), 4096))
    with third():
        mount = parity_mount(rig, ports)
        with mount() as root:
            work.write_file(root / "file", LARGE_MIB)

    def read() -> list[float]:
        with mount() as root:
            streamed = work.read_file(root / "file")
        with mount() as root:
            return [streamed, work.random_reads(root / "file")]

    def healthy() -> list[float]:
        with third():
            return read()

    rows = [
        Row("encrypted 2+1 pool, a member away: read 1 GiB", "MiB/s", 0.6),
        Row("encrypted 2+1 pool, a member away: 4K random reads", "/s", 0.6),
    ]
    return Group("all members there", rows, read, healthy)
