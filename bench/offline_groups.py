"""Writing later over a 20 ms link, beside rclone's write-back cache: to an sshfs directory, and to a bucket."""

import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import bucket
import work
from comparison import Group, Row
from mounts import relay, sftp_server, sshfs_through
from rig import Rig, free_port, mounted, run

LINK_MS = 20


@contextmanager
def ours(rig: Rig, source: str) -> Iterator[tuple[Path, Callable[[], bool]]]:
    """A new mount with an empty cache, and a way to ask whether it has anything left to send."""
    point = rig.folder()

    def has_unsent() -> bool:
        return bool(json.loads(run("cachefs", "stats", "--json", point))["sources"][0]["offline"]["unsent_changes"])

    with mounted(point, "cachefs", "mount", source, point, "--cache-dir", rig.folder(), "--write-later"):
        yield point, has_unsent


@contextmanager
def rclone(rig: Rig, source: str) -> Iterator[tuple[Path, Callable[[], bool]]]:
    """The same. It waits one second as we do, and not five, and sends 16 files at once, and not 4."""
    point, control = rig.folder(), f"127.0.0.1:{free_port()}"

    def has_unsent() -> bool:
        return bool(re.search(r'"uploads\w+": [1-9]', run("rclone", "rc", "--url", f"http://{control}", "vfs/stats")))

    with mounted(
        *(point, "rclone", "mount", source.replace("s3://", ":s3:"), point, "--config", os.devnull),
        *("--cache-dir", rig.folder(), "--vfs-cache-mode", "full", "--vfs-write-back", "1s", "--transfers", 16),
        *("--rc", "--rc-addr", control, "--rc-no-auth"),
    ):
        yield point, has_unsent


def wait_until_sent(has_unsent: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 600
    while has_unsent():
        if time.monotonic() > deadline:
            raise SystemExit("the changes did not reach the source in ten minutes")
        time.sleep(0.25)


def unpack(rig: Rig, archive: Path, source: str, is_ours: bool) -> list[float]:
    with (ours if is_ours else rclone)(rig, source) as (point, has_unsent):
        returned = work.milliseconds("tar", "-C", point, "--no-same-owner", "--no-same-permissions", "-xf", archive)
        return [returned, returned + 1000 * work.seconds(partial(wait_until_sent, has_unsent))]


def unpack_rows(name: str) -> list[Row]:
    return [Row(f"{name} over 20 ms, written later: tar x returns", "ms", 2), Row(f"{name}: and all of it is there", "ms", 1)]


def later_directory(rig: Rig) -> Group:
    archive, remote = work.source_tree(rig.folder()), rig.folder()
    far = rig.enter_context(sshfs_through(rig, relay(rig, sftp_server(rig), LINK_MS), remote)())

    def measure(is_ours: bool) -> list[float]:
        (remote / (name := os.urandom(4).hex())).mkdir()
        figures = unpack(rig, archive, str(far / name), is_ours)
        run("diff", "-r", archive.parent / "tree", remote / name / "tree")
        return figures

    return Group("rclone", unpack_rows("sshfs"), partial(measure, True), partial(measure, False))


def later_bucket(rig: Rig) -> Group:
    archive, store = work.source_tree(rig.folder()), bucket.start_store(rig, LINK_MS / 1000)
    tree, direct = archive.parent / "tree", f"--s3-endpoint=http://127.0.0.1:{store.port}"
    # A new store stalls for seconds under its first load, which would count against the side that goes first.
    run("rclone", "copy", "--transfers", 32, tree, ":s3:bench/warm", direct)

    def measure(is_ours: bool) -> list[float]:
        name = os.urandom(4).hex()
        figures = unpack(rig, archive, f"s3://bench/{name}", is_ours)
        run("rclone", "check", tree, f":s3:bench/{name}/tree", direct)
        return figures

    return Group("rclone", unpack_rows("a bucket"), partial(measure, True), partial(measure, False))


def later_patch(rig: Rig) -> Group:
    remote, port = rig.folder(), relay(rig, sftp_server(rig), LINK_MS)
    work.write_file(remote / "large", work.LARGE_MIB)
    far = rig.enter_context(sshfs_through(rig, port, remote)())

    def bytes_sent() -> int:
        return sum(map(int, re.findall(r"bytes_sent:(\d+)", run("ss", "-Htin", f"dport = :{port}"))))

    def is_patched(offset: int, patch: bytes) -> bool:
        with suppress(FileNotFoundError), open(remote / "large", "rb") as stored:
            return os.pread(stored.fileno(), len(patch), offset) == patch
        return False

    def measure(is_ours: bool) -> list[float]:
        before, patch, offset = bytes_sent(), os.urandom(4096), work.LARGE_MIB * work.MIB // 2
        with (ours if is_ours else rclone)(rig, str(far)) as (point, has_unsent):
            with open(point / "large", "r+b", buffering=0) as file:
                os.pwrite(file.fileno(), patch, offset)
            # rclone counts it as unsent only once it has fetched the rest.
            wait_until_sent(lambda: has_unsent() or not is_patched(offset, patch))
        return [bytes_sent() - before]

    rows = [Row("sshfs, written later: sent for 4K changed in 1 GiB", "bytes", 1024)]
    return Group("rclone", rows, partial(measure, True), partial(measure, False))
