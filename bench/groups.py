"""The comparisons. Each group sets up our side and a peer's, and says how to measure either."""

import os
import shutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import work
from rig import Rig, Word, free_port, mounted, run
from work import MIB

HERE = Path(__file__).resolve().parent

Measure = Callable[[], list[float]]
"""Gives one figure for each row of its group."""
Mount = Callable[[], AbstractContextManager[Path]]


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    target: float | None

    def ratio(self, ours: float, peer: float) -> float:
        return peer / ours if self.unit == "ms" else ours / peer


@dataclass(frozen=True)
class Group:
    peer: str
    rows: list[Row]
    ours: Measure
    theirs: Measure


def tester(rig: Rig) -> Group:
    port = free_port()
    rig.serve(port, "jbod_server", "-p", port)
    trace = Path(os.environ.get("JBOD_REFERENCE_DIR", HERE.parent)) / "traces/random-input"

    def replay(*flags: str) -> list[float]:
        command = ("tester", "-w", str(trace), "-s", "1024", "--server", f"127.0.0.1:{port}", *flags)
        return [1000 * work.seconds(lambda: run(*command))]

    rows = [Row("tester -s 1024, random trace", "ms", 5)]
    return Group("one command a round trip", rows, replay, partial(replay, "--no-pipeline"))


def nbd(rig: Rig) -> Group:
    volume, image = f"local:{rig.folder()}/volume", rig.folder() / "image"
    run("jbodadm", "create", volume, "--size", "1G")
    run("truncate", "-s", "1G", image)
    ours = free_port()
    rig.serve(ours, "jbodadm", "nbd", volume, "--listen", f"127.0.0.1:{ours}")
    theirs = free_port()
    rig.serve(theirs, "nbdkit", "-f", "-i", "127.0.0.1", "-p", theirs, "file", image)

    def disk(port: int) -> tuple[str, ...]:
        return "--ioengine=nbd", f"--uri=nbd://127.0.0.1:{port}", "--size=1G"

    def measure(port: int) -> list[float]:
        figures = []
        for mode, block, depth in [
            ("randread", 4096, 1),
            ("randread", 4096, 32),
            ("randwrite", 4096, 32),
            ("read", MIB, 8),
            ("write", MIB, 8),
        ]:
            os.sync()
            figures.append(work.fio_rate(mode, block, f"--iodepth={depth}", *disk(port)))
        return figures

    for port in ours, theirs:
        run("fio", "--name=fill", "--rw=write", "--bs=1M", "--iodepth=8", *disk(port))
    rows = [
        Row("NBD 4K random read, depth 1", "/s", 1.1),
        Row("NBD 4K random read, depth 32", "/s", 1.5),
        Row("NBD 4K random write, depth 32", "/s", 1.5),
        Row("NBD 1M read, depth 8", "MiB/s", 1),
        Row("NBD 1M write, depth 8", "MiB/s", 1),
    ]
    return Group("nbdkit file", rows, partial(measure, ours), partial(measure, theirs))


def volume_mount(rig: Rig, volume: str, *flags: Word) -> Mount:
    point = rig.folder()
    return partial(mounted, point, "cachefs", "mount", volume, point, *flags)


def plain_mount(rig: Rig, *flags: Word) -> Mount:
    return volume_mount(rig, f"jbod://127.0.0.1:{rig.jbod_server()}", *flags)


def write_then_read(mount: Mount) -> list[float]:
    with mount() as root:
        (root / "file").unlink(missing_ok=True)
    os.sync()
    with mount() as root:
        written = work.write_file(root / "file", 256)
    with mount() as root:
        return [written, work.read_file(root / "file")]


def sshfs_mount(rig: Rig) -> Mount:
    port, remote, point = free_port(), rig.folder(), rig.folder()
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,fork,reuseaddr,nodelay"
    rig.serve(port, "socat", "-b", 1 << 18, listen, "EXEC:/usr/lib/openssh/sftp-server,nofork")
    return partial(mounted, point, "sshfs", "-f", "-o", f"directport={port}", f"127.0.0.1:{remote}", point)


def files(rig: Rig) -> Group:
    def measure(mount: Mount) -> list[float]:
        figures = write_then_read(mount)
        with mount() as root:
            figures += [work.random_reads(root / "file"), work.create_files(root / "small", 2000)]
            shutil.rmtree(root / "small")
        return figures

    rows = [
        Row("volume: write 256 MiB and fsync", "MiB/s", 1.5),
        Row("volume: read it after a remount", "MiB/s", 2.5),
        Row("volume: 4K random reads after a remount", "/s", 1.2),
        Row("volume: create files of 3 KB", "/s", 2.5),
    ]
    return Group("sshfs", rows, partial(measure, plain_mount(rig)), partial(measure, sshfs_mount(rig)))


def write_back(rig: Rig) -> Group:
    """sshfs returns from a write before its server has it. We do so only when asked."""

    def measure(mount: Mount) -> list[float]:
        with mount() as root:
            created = work.create_files(root / "small", 2000)
            shutil.rmtree(root / "small")
        return [created]

    rows = [Row("volume with --write-back: create files of 3 KB", "/s", None)]
    ours = plain_mount(rig, "--write-back")
    return Group("sshfs", rows, partial(measure, ours), partial(measure, sshfs_mount(rig)))


def directory(rig: Rig) -> Group:
    source, point, cache = rig.folder(), rig.folder(), rig.folder() / "cache"
    # Twice the default memory cache, so that warm reads need the disk cache.
    work.write_file(source / "file", 512)

    def measure(*command: Word) -> list[float]:
        shutil.rmtree(cache, ignore_errors=True)
        os.sync()
        with mounted(point, *command, source, point, "--cache-dir", cache):
            cold = work.read_file(point / "file")
            os.sync()
            return [cold, work.read_file(point / "file"), work.random_reads(point / "file")]

    rows = [
        Row("cached directory: cold read", "MiB/s", 3),
        Row("cached directory: warm read", "MiB/s", 3),
        Row("cached directory: warm 4K random reads", "/s", 1.5),
    ]
    ours = partial(measure, "cachefs", "mount", "--cache-dir-size", "2G")
    theirs = partial(measure, "rclone", "mount", "--config", os.devnull, "--vfs-cache-mode", "full")
    return Group("rclone", rows, ours, theirs)


def beside_plain(rig: Rig, name: str, mount: Mount, write: float | None, read: float | None) -> Group:
    rows = [Row(f"{name}: write 256 MiB and fsync", "MiB/s", write), Row(f"{name}: read it", "MiB/s", read)]
    return Group("a plain volume", rows, partial(write_then_read, mount), partial(write_then_read, plain_mount(rig)))


def mirror(rig: Rig) -> Group:
    volume = f"mirror:jbod://127.0.0.1:{rig.jbod_server()},jbod://127.0.0.1:{rig.jbod_server()}"
    run("jbodadm", "create", volume)
    return beside_plain(rig, "two-way mirror", volume_mount(rig, volume), 0.5, None)


def tls(rig: Rig) -> Group:
    key = rig.folder() / "key"
    run("jbodadm", "keygen", key)
    volume = f"jbod://127.0.0.1:{rig.jbod_server('--key', key)}"
    return beside_plain(rig, "TLS", volume_mount(rig, volume, "--key", key), 0.6, 0.6)


def delay(rig: Rig) -> Group:
    server, port = rig.jbod_server(), free_port()
    rig.serve(port, sys.executable, "-B", HERE / "link.py", port, server, 10)
    return beside_plain(rig, "10 ms link", volume_mount(rig, f"jbod://127.0.0.1:{port}"), None, 0.5)


def slow_disks(rig: Rig) -> Group:
    volume = f"jbod://127.0.0.1:{rig.jbod_server('--latency', 'read=2ms,write=1ms,seek=4ms')}"
    with volume_mount(rig, volume)() as root:
        (root / "file").write_bytes(os.urandom(8192))

    def rewrite(*flags: str) -> float:
        with volume_mount(rig, volume, *flags)() as root:
            return work.rewrite_small_file(root / "file")

    rows = [Row(f"slow disks: rewrite 8 KiB, {mode}", "ms", None) for mode in ("write-through", "write-back")]
    return Group(
        "no cache", rows, lambda: [rewrite(), rewrite("--write-back")], lambda: [rewrite("--cache-size", "0")] * 2
    )


GROUPS: dict[str, Callable[[Rig], Group]] = {
    group.__name__: group for group in (tester, nbd, files, write_back, directory, mirror, tls, delay, slow_disks)
}
