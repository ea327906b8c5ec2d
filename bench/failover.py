#!/usr/bin/env python3
"""The longest that a call on a mounted mirror takes when a member is killed, or goes silent.

Run `bench/failover.py` with the release programs on PATH. All settings are the defaults. The work
is 64 KiB writes and reads that reach the servers, with an fsync after every eight of each.
"""

import json
import os
import random
import signal
import time
from functools import partial

from rig import Rig, background, free_port, is_listening, mounted, run
from work import seconds

BLOCK = 64 << 10
ROUNDS = 4


def longest_call(file: int) -> float:
    """Over a second of work."""
    longest, end, data = 0.0, time.monotonic() + 1, os.urandom(BLOCK)
    while time.monotonic() < end:
        for offset in random.sample(range(0, 256 * BLOCK, BLOCK), 8):
            longest = max(longest, seconds(lambda: os.pwrite(file, data, offset)))
            os.posix_fadvise(file, offset, BLOCK, os.POSIX_FADV_DONTNEED)
            longest = max(longest, seconds(lambda: os.pread(file, BLOCK, offset)))
        longest = max(longest, seconds(lambda: os.fsync(file)))
    return longest


def stall(fault: signal.Signals, victim: int) -> float:
    with Rig() as rig:
        ports, servers = [], []
        for _ in range(2):
            ports.append(port := free_port())
            command = "jbod_server", "-p", str(port), "--data", str(rig.folder() / "disks"), "--disk-size", "16M"
            servers.append(rig.enter_context(background(partial(is_listening, port), *command)))
        volume, point = "mirror:" + ",".join(f"jbod://127.0.0.1:{port}" for port in ports), rig.folder()
        run("jbodadm", "create", volume)
        rig.callback(servers[victim].kill)
        with mounted(point, "cachefs", "mount", volume, point), open(point / "file", "w+b") as file:
            longest_call(file.fileno())
            servers[victim].send_signal(fault)
            longest = max(longest_call(file.fileno()) for _ in range(2))
            stats = json.loads(run("cachefs", "stats", point, "--json"))
            assert stats["sources"][0]["volume"]["health"] == "degraded"
    return longest


if __name__ == "__main__":
    for name, fault in ("killed", signal.SIGKILL), ("silent", signal.SIGSTOP):
        stalls = [stall(fault, turn % 2) for turn in range(ROUNDS)]
        print(f"a member is {name}: {max(stalls):.3f} s at worst, in {ROUNDS} rounds")
