#!/usr/bin/env python3
"""How a pool bears filling up, many snapshots, random writes, and the loss of each of its servers.

Run it with the release programs on PATH. At the default sizes it needs 45 GiB in TMPDIR, and servers
and mounts are all on loopback. It prints figures, and fails only if data or a command does.
"""

import argparse
import errno
import itertools
import json
import mmap
import os
import random
import re
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rig import Rig, Word, background, free_port, is_listening, run
from work import MIB, seconds

PAGE = 4096
VOLUME = "pool:tank/home"
STUCK_SECONDS = 120


class Sizes(argparse.Namespace):
    parts: list[str]
    unit: int
    stored: int
    snapshots: int
    rounds: int


def size(text: str) -> int:
    return int(float(text[:-1]) * {"M": MIB, "G": 1024 * MIB}[text[-1].upper()])


def show(count: float) -> str:
    return f"{count / MIB:,.1f} MiB"


def say(line: str) -> None:
    print(f"  {line}", flush=True)


def wait_until(what: str, holds: Callable[[], bool], limit: float = STUCK_SECONDS) -> float:
    """Returns the seconds that it took."""
    start = time.monotonic()
    while not holds():
        if time.monotonic() - start > limit:
            raise SystemExit(f"stuck while waiting until {what}")
        time.sleep(0.02)
    return time.monotonic() - start


class Server:
    """One that can be killed, and started again on the same disks."""

    def __init__(self, rig: Rig, capacity: int) -> None:
        self.rig, self.capacity, self.port, self.data = rig, capacity, free_port(), rig.folder() / "disks"
        self.url = f"jbod://127.0.0.1:{self.port}"
        self.start()

    def start(self) -> None:
        command = "jbod_server", "-p", self.port, "--data", self.data, "--disks", 16, "--disk-size", self.capacity // 16
        self.process = self.rig.enter_context(background(lambda: is_listening(self.port), *command))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


@dataclass
class Mount:
    root: Path
    process: subprocess.Popen[bytes]

    def available(self) -> int:
        space = os.statvfs(self.root)
        return space.f_bavail * space.f_frsize

    def volume(self) -> Any:
        return json.loads(run("cachefs", "stats", "--json", self.root))["sources"][0]["volume"]

    def member_bytes(self) -> int:
        """What has been written to members, once the figure is no longer an old one."""
        time.sleep(1.1)
        return int(self.volume()["member_written_bytes"])

    def peak_memory(self) -> int:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) * 1024


@contextmanager
def mount(rig: Rig, *flags: Word, volume: str = VOLUME) -> Iterator[Mount]:
    root = rig.folder()
    with background(lambda: os.path.ismount(root), "cachefs", "mount", volume, root, *flags) as process:
        try:
            yield Mount(root, process)
        finally:
            was_killed = process.poll() is not None
            run("fusermount3", "-uz", root)
            if process.wait(STUCK_SECONDS) != 0 and not was_killed:
                raise SystemExit(f"the mount of {volume} did not end cleanly")


def create_pool(rig: Rig, capacities: list[int], *flags: Word, name: str = "tank") -> list[Server]:
    servers = [Server(rig, capacity) for capacity in capacities]
    run("jbodadm", "pool", "create", name, *(server.url for server in servers), *flags)
    return servers


def passphrase(rig: Rig) -> tuple[Word, Word]:
    path = rig.folder() / "passphrase"
    path.write_text("correct horse battery staple\n")
    return "--passphrase-file", path


def write_large(path: Path, limit: int | None = None) -> int:
    """Writes data that does not compress, up to `limit` or else until ENOSPC, and returns the size."""
    piece = os.urandom(MIB)
    with open(path, "wb", buffering=0) as file:
        try:
            for _ in itertools.count() if limit is None else range(limit // MIB):
                file.write(piece)
        except OSError as error:
            if limit is not None or error.errno != errno.ENOSPC:
                raise
        os.fsync(file.fileno())
        return os.fstat(file.fileno()).st_size


def write_pages(path: Path, numbers: Iterator[int]) -> None:
    file = os.open(path, os.O_WRONLY | os.O_CREAT)
    try:
        for number in numbers:
            assert os.pwrite(file, number.to_bytes(8, "big") + random.randbytes(PAGE - 8), number * PAGE) == PAGE
        os.fsync(file)
    finally:
        os.close(file)


def refill(rig: Rig, sizes: Sizes) -> None:
    create_pool(rig, [sizes.unit] * 3)
    with mount(rig) as mounted:
        empty, filler = mounted.available(), mounted.root / "filler"
        for with_snapshots in False, True:
            shares, waits, lowest = [], [], empty
            for _ in range(sizes.rounds):
                offered = mounted.available()
                shares.append(write_large(filler) / offered)
                if with_snapshots:
                    run("jbodadm", "snapshot", f"{VOLUME}@full")
                filler.unlink()
                if with_snapshots:
                    run("jbodadm", "destroy", f"{VOLUME}@full")
                waits.append(wait_until("the room is back", lambda: mounted.available() > 0.95 * empty))
                lowest = min(lowest, offered)
            say(
                f"{'with' if with_snapshots else 'without'} snapshots: ENOSPC {sizes.rounds} times, at {min(shares):.1%}"
                f" to {max(shares):.1%} of what df offered ({show(lowest)} or more, of {show(empty)} at first);"
                f" the room was back within {max(waits):.1f} s"
            )
    say(run("cachefs", "fsck", VOLUME).strip())


def time_snapshot_and_clone(label: str) -> None:
    times = []
    for number in range(5):
        snapshot, clone = f"{VOLUME}@timed-{number}", f"pool:tank/clone-{number}"
        steps = ("snapshot", snapshot), ("clone", snapshot, clone), ("destroy", clone), ("destroy", snapshot)
        times.append([seconds(partial(run, "jbodadm", *step)) * 1000 for step in steps])
    snapshots, clones, *_ = zip(*times)
    say(f"{label}: the slowest of 5 snapshots took {max(snapshots):.0f} ms, and of 5 clones {max(clones):.0f} ms")


def snapshots(rig: Rig, sizes: Sizes) -> None:
    create_pool(rig, [2 * sizes.stored + sizes.unit])
    with mount(rig, "--cache-size", "64M") as mounted:
        write_large(mounted.root / "large", sizes.stored)
        time_snapshot_and_clone(f"{show(sizes.stored)} stored")
        for number in range(200):
            (mounted.root / f"file-{number}").touch()
        for number in range(sizes.snapshots):
            (mounted.root / "number").write_text(str(number))
            run("jbodadm", "snapshot", f"{VOLUME}@{number}")
        time_snapshot_and_clone(f"and {sizes.snapshots:,} snapshots")
    with mount(rig, "--cache-size", "64M") as mounted:
        top, before = mounted.root / ".snapshots", mounted.peak_memory()
        listing, start = seconds(lambda: os.listdir(top)), time.monotonic()
        found = run("find", top, "-ls").count("\n")
        say(
            f"listing .snapshots took {listing * 1000:.0f} ms, and find -ls {time.monotonic() - start:.1f} s for {found:,}"
            f" names; peak memory went from {show(before)} to {show(mounted.peak_memory())}"
        )
        assert all((top / str(number) / "number").read_text() == str(number) for number in range(sizes.snapshots))


def backup(rig: Rig, sizes: Sizes) -> None:
    create_pool(rig, [2 * sizes.unit])
    create_pool(rig, [2 * sizes.unit], name="far")
    # The second mount only keeps its pool open, and so its counters.
    with mount(rig) as mounted, mount(rig, volume="pool:far/idle") as far:
        write_large(mounted.root / "large", sizes.unit)
        run("jbodadm", "backup", VOLUME, "pool:far/home")
        pages, start = range(sizes.unit // PAGE), sizes.unit // PAGE // 2
        changes = ("in one piece", list(pages[start : start + 256])), ("in scattered pages", random.sample(pages, 256))
        for label, numbers in changes:
            run("jbodadm", "snapshot", f"{VOLUME}@before")
            write_pages(mounted.root / "large", iter(numbers))
            run("jbodadm", "snapshot", f"{VOLUME}@after")
            send = ["jbodadm", "send", f"{VOLUME}@after", "--since", "before"]
            stream = len(subprocess.run(send, capture_output=True, check=True).stdout)
            for name in "before", "after":
                run("jbodadm", "destroy", f"{VOLUME}@{name}")
            before = far.member_bytes()
            took = seconds(lambda: run("jbodadm", "backup", VOLUME, "pool:far/home"))
            say(
                f"1 MiB of {show(sizes.unit)} changed {label}: its stream has {stream / MIB:.2f} MiB; backup wrote"
                f" {(far.member_bytes() - before) / MIB:.2f} MiB to the other pool's server, in {took:.2f} s"
            )
        with mount(rig, volume="pool:far/home") as copy:
            run("cmp", mounted.root / "large", copy.root / "large")


def memory(rig: Rig, sizes: Sizes) -> None:
    create_pool(rig, [2 * sizes.stored + sizes.unit])
    count = sizes.stored // PAGE
    numbers = random.Random(1).sample(range(count), count)
    with mount(rig, "--cache-size", "64M") as mounted:
        # In a new file, each page would be an extent of the file system too, and its tree would set the pace.
        write_large(mounted.root / "large", sizes.stored)
        took = seconds(lambda: write_pages(mounted.root / "large", iter(numbers)))
        say(f"{show(sizes.stored)} in random 4K writes, {count / took:,.0f} a second")
        say(f"peak memory {show(mounted.peak_memory())}, with a cache of 64 MiB")
        with open(mounted.root / "large", "r+b", buffering=0) as file:
            for number in numbers[: count // 50]:
                os.pwrite(file.fileno(), number.to_bytes(8, "big") + os.urandom(PAGE - 8), number * PAGE)
            os.fsync(file.fileno())
        mounted.process.kill()
        mounted.process.wait()
    start = time.monotonic()
    with mount(rig, "--cache-size", "64M") as mounted, open(mounted.root / "large", "rb", buffering=0) as file:
        say(f"mounted again {time.monotonic() - start:.2f} s after kill -9, in {show(mounted.peak_memory())}")
        for number in numbers[::-500] + numbers[:1000]:
            assert os.pread(file.fileno(), 8, number * PAGE) == number.to_bytes(8, "big")


def amplification(rig: Rig, sizes: Sizes) -> None:
    """Bytes written to the one member, for each that a program wrote."""
    create_pool(rig, [sizes.unit])
    with mount(rig) as mounted:
        large, stored = mounted.root / "large", int(0.8 * mounted.available()) // MIB * MIB

        def measure(label: str, count: int, work: Callable[[], object]) -> None:
            before = mounted.member_bytes()
            took = seconds(work)
            say(f"{label}: {(mounted.member_bytes() - before) / count:.2f} bytes a byte, at {show(count / took)} a second")

        def small_files() -> None:
            for number in range(1000):
                (mounted.root / str(number)).write_bytes(os.urandom(4 * PAGE))
            write_pages(mounted.root / "0", iter([]))

        def synced_pages() -> None:
            for number in range(500):
                write_pages(mounted.root / "log", iter([number]))

        measure("1,000 files of 16 KiB", 4000 * PAGE, small_files)
        measure("4K appends, each with an fsync", 500 * PAGE, synced_pages)
        for path in mounted.root.iterdir():
            path.unlink()
        measure("a large file", stored, lambda: write_large(large, stored))
        pages = stored // PAGE
        for label in "random 4K overwrites when 80% full, the file's size once", "and a second time":
            measure(label, stored, lambda: write_pages(large, (random.randrange(pages) for _ in range(pages))))


class Load(threading.Thread):
    """Writes, syncs and reads back past the kernel's cache, and notes failures and the longest call."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self.root, self.stopping, self.rounds, self.failures, self.longest = root, threading.Event(), 0, 0, 0.0

    def run(self) -> None:
        piece = mmap.mmap(-1, 64 << 10)
        with open(self.root / "busy", "wb", buffering=0) as busy:
            large = os.open(self.root / "large", os.O_RDONLY | os.O_DIRECT)
            pieces, expected = os.fstat(large).st_size // MIB, None
            calls: list[Callable[[], object]] = [
                lambda: os.pwrite(busy.fileno(), os.urandom(len(piece)), self.rounds % 64 * len(piece)),
                lambda: os.fsync(busy.fileno()),
                lambda: os.preadv(large, [piece], random.randrange(pieces) * MIB),
            ]
            while not self.stopping.is_set():
                for call in calls:
                    try:
                        self.longest = max(self.longest, seconds(call))
                    except OSError:
                        self.failures += 1
                expected = expected or piece[:]
                self.failures += piece[:] != expected
                self.rounds += 1
            os.close(large)

    def __enter__(self) -> "Load":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        self.join()

    def go_on(self, rounds: int) -> None:
        goal = self.rounds + rounds
        wait_until("the load has gone on", lambda: self.rounds >= goal)


def parity(rig: Rig, sizes: Sizes) -> None:
    servers = create_pool(rig, [units * sizes.unit for units in (2, 2, 3, 4)], "--redundancy", "2+1", *passphrase(rig))
    # Each stripe needs two members besides the largest, and those have 7 units: 3.5 units of stripes.
    best = 2 * 3.5 * sizes.unit
    with mount(rig, "--cache-size", "16M") as mounted:
        large, offered = mounted.root / "large", mounted.available()
        held = write_large(large)
        on_disk = sum(int(run("du", "-sB1", server.data).split()[0]) for server in servers)
        say(f"of {show(best)} at best, df offered {offered / best:.1%} and {held / best:.1%} fit")
        say(f"the servers' files take {on_disk / held:.3f} bytes a byte")
        os.truncate(large, 2 * sizes.unit)
        wait_until("the room is back", lambda: mounted.available() > 0.9 * (offered - 2 * sizes.unit))

        def is_healthy() -> bool:
            return bool(mounted.volume()["health"] == "healthy")

        for number, server in enumerate(servers):
            with Load(mounted.root) as load:
                load.go_on(50)
                usual, load.longest = load.longest, 0.0
                server.kill()
                load.go_on(300)
                wait_until("the loss shows", lambda: not is_healthy())
                stall = load.longest
                server.start()
                load.go_on(50)
            healed = wait_until("it is healthy", is_healthy, 10 * STUCK_SECONDS)
            say(
                f"server {number + 1} killed and restarted: {load.failures} failed calls in {load.rounds} rounds; longest"
                f" call {usual:.3f} s before, {stall:.3f} s while it was away, {load.longest:.3f} s with its return;"
                f" healthy {healed:.1f} s after the load"
            )

        servers[0].kill()
        wait_until("the loss shows", lambda: not is_healthy())
        before = mounted.volume()["copied_bytes"]
        took = seconds(lambda: run("jbodadm", "pool", "remove", "tank", servers[0].url))
        wait_until("it is healthy", is_healthy)
        moved = mounted.volume()["copied_bytes"] - before
        say(f"rebuilt without server 1: {show(moved)} of data in {took:.1f} s, {show(moved / took)} a second")


def secrecy(rig: Rig, _: Sizes) -> None:
    """Searches what is stored and sent for names and content. The plain pool is the control; its stream
    is compressed, and shows only the name of its snapshot."""
    words = "secret-volume", "secret-snapshot", "secret-file", "secret-content", "secret-attribute"
    for name, flags in ("plain", ()), ("sealed", passphrase(rig)):
        servers = create_pool(rig, [128 * MIB] * 3, "--compress", "none", *flags, name=name)
        volume, cache, stream = f"pool:{name}/secret-volume", rig.folder() / "cache", rig.folder() / "stream"
        with mount(rig, volume=volume) as mounted:
            for number in range(100):
                path = mounted.root / f"secret-file-{number}"
                path.write_bytes(b"secret-content " * (1 + number**2))
                os.setxattr(path, "user.note", b"secret-attribute")
            run("jbodadm", "snapshot", f"{volume}@secret-snapshot")
        with mount(rig, "--cache-dir", cache, "--cache-dir-size", "64M", volume=volume) as mounted:
            run("diff", "-r", mounted.root, mounted.root / ".snapshots/secret-snapshot")
        with open(stream, "wb") as sink:
            subprocess.run(["jbodadm", "send", f"{volume}@secret-snapshot"], stdout=sink, check=True)
        for place, paths in ("members", [it.data for it in servers]), ("disk cache", [cache]), ("stream", [stream]):
            codes = {word: subprocess.run(["grep", "-rqaF", word, *paths]).returncode for word in words}
            assert set(codes.values()) <= {0, 1}
            found = [word.removeprefix("secret-") for word, code in codes.items() if code == 0]
            say(f"{name}, {place}: found {', '.join(found) or 'nothing'}")


def main() -> None:
    parts = {part.__name__: part for part in (refill, snapshots, backup, memory, amplification, parity, secrecy)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; all unless named")
    parser.add_argument("--unit", type=size, default="512M", help="a server's size, or its unit; 128M or more")
    parser.add_argument("--stored", type=size, default="20G", help="the data in `snapshots` and `memory`")
    parser.add_argument("--snapshots", type=int, default=1000, help="how many `snapshots` takes")
    parser.add_argument("--rounds", type=int, default=20, help="how often `refill` fills the pool, each way")
    sizes = parser.parse_args(namespace=Sizes())
    if unknown := set(sizes.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; there are {', '.join(parts)}")
    for name in sizes.parts or parts:
        with Rig() as rig:
            print(name, flush=True)
            os.environ["JBOD_CONFIG_DIR"] = str(rig.folder())
            parts[name](rig, sizes)


if __name__ == "__main__":
    main()
