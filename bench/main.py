"""Measures us and each peer in turn on the same work, on loopback, and prints medians and ratios.

It needs Debian's fio, git, nbdkit, sshfs, socat, openssh-sftp-server and rclone, and 20 GiB in TMPDIR. The group parity
and those with moosefs in their names need root, iproute2, moosefs-master, moosefs-chunkserver and moosefs-client.
Run it on an idle machine.
"""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import link
from comparison import Group
from groups import GROUPS
from report import HEADER, Result, chart
from rig import Rig

MOST_STOLEN = 0.05

T = TypeVar("T")


def compare(group: Group, rounds: int) -> list[Result]:
    ours: list[list[float]] = []
    theirs: list[list[float]] = []
    sides = [(group.ours, ours), (group.theirs, theirs)]
    for _ in range(rounds):
        for measure, figures in sides:
            figures.append(measure())
        sides.reverse()
    return [
        Result(row, group.peer, [figures[index] for figures in ours], [figures[index] for figures in theirs])
        for index, row in enumerate(group.rows)
    ]


def with_programs(folder: Path, work: Callable[[], T]) -> T:
    """Does `work` with another build of our programs."""
    usual = os.environ["PATH"]
    os.environ["PATH"] = f"{folder.resolve()}:{usual}"
    try:
        return work()
    finally:
        os.environ["PATH"] = usual


def processor_ticks() -> tuple[int, int]:
    """Those that a virtual machine's host has given to others, and all of them."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="the groups to run")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each side (default: 3)")
    parser.add_argument("--noise", action="store_true", help="run each peer against itself")
    parser.add_argument("--beside", type=Path, metavar="DIR", help="compare with our own programs in DIR instead")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg", help="also draw the ratios")
    arguments = parser.parse_args()

    round_trip, stream = link.limits()
    print(f"{os.cpu_count()} cores. Bare TCP on loopback: {round_trip:.0f} µs a round trip, {stream:,.0f} MiB/s.")
    print(f"\n{HEADER}", flush=True)
    results: list[Result] = []
    before = processor_ticks()
    for name in arguments.only:
        with Rig() as rig:
            # Pools are named in a scratch folder, and never in the user's.
            os.environ["JBOD_CONFIG_DIR"] = str(rig.folder())
            group = GROUPS[name](rig)
            if arguments.noise:
                group = Group(group.peer, group.rows, group.theirs, group.theirs)
            elif arguments.beside:
                other = with_programs(arguments.beside, partial(GROUPS[name], rig))
                rows = [replace(row, target=None) for row in group.rows]
                group = Group("the other build", rows, group.ours, lambda: with_programs(arguments.beside, other.ours))
            for result in compare(group, arguments.rounds):
                print(result.line(), flush=True)
                results.append(result)
    stolen, total = (now - then for now, then in zip(processor_ticks(), before))
    warning = " That is too much for these ratios to count." if stolen > total * MOST_STOLEN else ""
    print(f"\nThe host took {stolen / total:.0%} of the processors' time.{warning}")
    if arguments.chart:
        arguments.chart.write_text(chart(results))


if __name__ == "__main__":
    main()
