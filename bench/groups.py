"""The comparisons. Each group sets up our side and a peer's, and says how to measure either."""

import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import offline_groups
import pool_groups
import rounds
import share_groups
import work
from comparison import Group, Measure, Row
from mounts import HERE, Mount, moosefs_mount, plain_mount, relay, sshfs_mount, volume_mount
from rig import Rig, Word, free_port, mounted, run
from rounds import commits, unpack, write_then_read
from work import LARGE_MIB, MIB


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
        Row("NBD 1M write, depth 8", "MiB/s", 0.9),
    ]
    return Group("nbdkit file", rows, partial(measure, ours), partial(measure, theirs))


def files(rig: Rig) -> Group:
    rows = rounds.file_rows("volume", (1.5, 1.5, 1.2, 2.5))
    return Group("sshfs", rows, partial(rounds.files, plain_mount(rig)), partial(rounds.files, sshfs_mount(rig)))


def tree(rig: Rig) -> Group:
    measure = partial(rounds.tree, archive=work.source_tree(rig.folder()))
    rows = rounds.tree_rows("2,000 source files", (3, 3, 2.5, 1.5))
    return Group("sshfs", rows, partial(measure, plain_mount(rig)), partial(measure, sshfs_mount(rig)))


def moosefs(rig: Rig) -> Group:
    ours, theirs = plain_mount(rig), moosefs_mount(rig, servers=1, copies=1)
    rows = rounds.file_rows("volume", (None, None, None, None))
    return Group("MooseFS, one copy", rows, partial(rounds.files, ours), partial(rounds.files, theirs))


def warm_tree(rig: Rig) -> Group:
    archive, mount = work.source_tree(rig.folder()), plain_mount(rig)
    unpack(mount, archive)

    def again(root: Path) -> list[float]:
        work.grep(root / "tree")
        return [work.grep(root / "tree")]

    def ours() -> list[float]:
        with mount() as root:
            return again(root)

    rows = [Row("2,000 source files: grep -r again", "ms", 0.5)]
    return Group("the local disk", rows, ours, partial(again, archive.parent))


def database(rig: Rig) -> Group:
    rows = [Row("SQLite commits", "/s", 1), Row("SQLite commits, the last quarter of that time", "/s", None)]
    return Group("sshfs", rows, partial(commits, plain_mount(rig)), partial(commits, sshfs_mount(rig)))


def busy_database(rig: Rig) -> Group:
    mount = plain_mount(rig)

    def during_copy() -> list[float]:
        with mount() as root:
            return [work.commits_during_copy(root / "database", root / "copy")]

    rows = [Row("SQLite commits during a large copy", "/s", 0.4)]
    return Group("itself alone", rows, during_copy, lambda: commits(mount)[:1])


def directory(rig: Rig) -> Group:
    source, point, cache = rig.folder(), rig.folder(), rig.folder() / "cache"
    work.write_file(source / "file", LARGE_MIB)
    work.source_tree(source)

    def measure(*command: Word) -> list[float]:
        shutil.rmtree(cache, ignore_errors=True)
        os.sync()
        with mounted(point, *command, source, point, "--cache-dir", cache):
            cold = work.read_file(point / "file")
            os.sync()
            warm = work.read_file(point / "file"), work.random_reads(point / "file"), work.small_reads(point / "file")
            return [cold, *warm, work.grep(point / "tree"), work.grep(point / "tree")]

    rows = [
        Row("cached directory: cold read", "MiB/s", 3),
        Row("cached directory: warm read", "MiB/s", 3),
        Row("cached directory: warm 4K random reads", "/s", 1.5),
        Row("cached directory: warm dd bs=4k", "MiB/s", 2),
        Row("cached directory: cold grep -r", "ms", 3),
        Row("cached directory: warm grep -r", "ms", 5),
    ]
    ours = partial(measure, "cachefs", "mount", "--cache-dir-size", "2G")
    theirs = partial(measure, "rclone", "mount", "--config", os.devnull, "--vfs-cache-mode", "full")
    return Group("rclone", rows, ours, theirs)


def far_directory(rig: Rig) -> Group:
    remote, point = rig.folder(), rig.folder()
    work.source_tree(remote, 300)
    # git reads a file again that is no older than its index, and sshfs counts whole seconds.
    run("find", remote / "tree", "-exec", "touch", "-d", "1 hour ago", "{}", "+")
    for arguments in ("init", "-q"), ("add", "."), ("commit", "-qm", "all"):
        work.git(remote / "tree", *arguments)
    # Files go by size and time alone, as git would otherwise read them all again under sshfs's inode numbers.
    work.git(remote / "tree", "config", "core.checkStat", "minimal")
    work.git(remote / "tree", "config", "core.trustCtime", "false")
    far = rig.enter_context(sshfs_mount(rig, remote, 20, "-o", "dcache_timeout=1")())

    def status(root: Path) -> list[float]:
        time.sleep(1.5)
        return [work.git(root / "tree", "--no-optional-locks", "status", "--short")]

    cached = rig.enter_context(mounted(point, "cachefs", "mount", far, point))
    status(cached)
    rows = [Row("cached sshfs over 20 ms: git status, attributes expired", "ms", 5)]
    return Group("that sshfs", rows, partial(status, cached), partial(status, far))


def beside_plain(rig: Rig, name: str, mount: Mount, write: float | None, read: float | None) -> Group:
    rows = [Row(f"{name}: write 1 GiB and fsync", "MiB/s", write), Row(f"{name}: read it", "MiB/s", read)]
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
    archive = work.source_tree(rig.folder())

    def behind(milliseconds: int) -> Measure:
        mount = volume_mount(rig, f"jbod://127.0.0.1:{relay(rig, rig.jbod_server(), milliseconds)}")

        def measure() -> list[float]:
            figures = [*write_then_read(mount), unpack(mount, archive)]
            with mount() as root:
                figures.append(work.grep(root / "tree"))
                shutil.rmtree(root / "tree")
            return figures

        return measure

    rows = [
        Row("10 ms link: write 1 GiB and fsync", "MiB/s", 0.7),
        Row("10 ms link: read it", "MiB/s", 0.5),
        Row("10 ms link: tar x and unmount", "ms", 0.5),
        Row("10 ms link: grep -r after a remount", "ms", 0.3),
    ]
    return Group("the relay with no delay", rows, behind(10), behind(0))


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
    group.__name__: group
    for group in (
        *(tester, nbd, files, tree, warm_tree, database, busy_database),
        *(moosefs, directory, far_directory, mirror, tls, delay, slow_disks),
        *(pool_groups.pool, pool_groups.full_pool, pool_groups.parity, pool_groups.degraded),
        *(offline_groups.later_directory, offline_groups.later_bucket, offline_groups.later_patch),
        *(share_groups.share, share_groups.far_share, share_groups.share_moosefs, share_groups.far_share_moosefs),
    )
}
