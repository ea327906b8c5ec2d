#!/usr/bin/env python3
"""The memory of an owner while 100 clients work at once, and how long a frozen or killed client delays another.

Run it with the release programs on PATH.
"""

import fcntl
import json
import os
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from rig import Rig, Word, background, free_port, run
from work import MIB, seconds

CLIENTS = 100
CLIENTS_A_PROCESS = 10
LARGE_MIB = 16
SMALL_FILES = 50
CACHE = "64M"


def mount(rig: Rig, source: str, points: list[Path], *flags: Word) -> subprocess.Popen[bytes]:
    pairs = [word for point in points for word in (source, str(point))]
    command = "cachefs", "mount", *pairs, "--cache-size", CACHE, *flags
    return rig.enter_context(background(lambda: all(map(os.path.ismount, points)), *command))


def start_owner(rig: Rig) -> tuple[str, Path, int]:
    """Returns the share's name, the owner's mount and its process id."""
    address, point = f"127.0.0.1:{free_port()}", rig.folder()
    owner = mount(rig, f"local:{rig.folder()}/volume", [point], "--share", address)
    return f"share://{address}", point, owner.pid


def peak_mib(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) >> 10


def crowd(rig: Rig) -> None:
    share, top, owner = start_owner(rig)
    points = [rig.folder() for _ in range(CLIENTS)]
    for first in range(0, CLIENTS, CLIENTS_A_PROCESS):
        mount(rig, share, points[first : first + CLIENTS_A_PROCESS])
    assert len(json.loads(run("cachefs", "stats", top, "--json"))["sources"][0]["share"]["clients"]) == CLIENTS
    print(f"{CLIENTS} idle clients: the owner has {peak_mib(owner)} MiB, with --cache-size {CACHE}", flush=True)

    def write(client: int) -> None:
        folder = points[client] / str(client)
        folder.mkdir()
        for number in range(SMALL_FILES):
            (folder / str(number)).write_text(f"{client} {number}")
        with open(folder / "large", "wb") as file:
            for _ in range(LARGE_MIB):
                file.write(bytes([client]) * MIB)
            file.flush()
            os.fsync(file.fileno())
        with open(points[client] / "log", "a") as log:
            log.write(f"{client}\n")

    def read_neighbour(client: int) -> None:
        neighbour = (client + CLIENTS_A_PROCESS) % CLIENTS
        folder = points[client] / str(neighbour)
        assert all((folder / str(number)).read_text() == f"{neighbour} {number}" for number in range(SMALL_FILES))
        assert (folder / "large").read_bytes() == bytes([neighbour]) * (LARGE_MIB * MIB)

    with ThreadPoolExecutor(CLIENTS) as threads:
        for step in write, read_neighbour:
            took = seconds(lambda: list(threads.map(step, range(CLIENTS))))
            print(f"all {step.__name__.replace('_', ' their ')}: {took:.1f} s, {peak_mib(owner)} MiB at the peak", flush=True)
    assert sorted(map(int, (top / "log").read_text().split())) == list(range(CLIENTS))


def delay(rig: Rig, fault: signal.Signals) -> None:
    share, _, _ = start_owner(rig)
    failing, other = rig.folder(), rig.folder()
    mount(rig, share, [other])
    victim = mount(rig, share, [failing])
    with ExitStack() as files:
        files.callback(run, "fusermount3", "-uz", failing)
        held = os.open(failing / "file", os.O_RDWR | os.O_CREAT)
        files.callback(partial(os.closerange, held, held + 1))
        files.callback(victim.kill)
        fcntl.flock(held, fcntl.LOCK_EX)
        os.write(held, b"old")
        victim.send_signal(fault)

        def take_over() -> None:
            with open(other / "file", "ab", buffering=0) as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                file.write(b"new")
                os.fsync(file.fileno())

        print(f"after {fault.name}, another client has the lock and has written in {seconds(take_over):.1f} s", flush=True)


if __name__ == "__main__":
    with Rig() as scratch:
        crowd(scratch)
    for failure in signal.SIGKILL, signal.SIGSTOP:
        with Rig() as scratch:
            delay(scratch, failure)
