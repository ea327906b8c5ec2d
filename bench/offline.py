#!/usr/bin/env python3
"""Measures what many pinned names and many unsent changes cost a mount: its time to start, and its memory.

Run it with our programs on the PATH. The source is a local directory, which goes away by being renamed.
"""

import argparse
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import Rig, background, run

NAMES_IN_A_DIRECTORY = 1000


class Site:
    def __init__(self, rig: Rig) -> None:
        self.point, self.cache, home = rig.folder(), rig.folder(), rig.folder()
        self.source, self.aside = home / "source", home / "aside"
        self.source.mkdir()

    @contextmanager
    def mount(self, doing: str, is_killed: bool = False) -> Iterator[None]:
        """Prints a row for what is done inside it."""
        command = "cachefs", "mount", self.source, self.point, "--cache-dir", self.cache, "--cache-size", "64M"
        start = time.perf_counter()
        with background(lambda: os.path.ismount(self.point), *command, "--write-later") as process:
            try:
                mounted = time.perf_counter()
                yield
                done = time.perf_counter()
                peak = int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) >> 10
                print(f"| {doing} | {mounted - start:.2f} s | {done - mounted:.1f} s | {peak} MiB |", flush=True)
            finally:
                if is_killed:
                    process.kill()
                    process.wait()
                run("fusermount3", "-uz", self.point)
                process.wait(120)


def fill(top: Path, count: int, write: Callable[[Path], object]) -> None:
    for number in range(count):
        directory = top / f"directory-{number // NAMES_IN_A_DIRECTORY}"
        if number % NAMES_IN_A_DIRECTORY == 0:
            directory.mkdir()
        write(directory / f"file-{number}.txt")


def count_files(top: Path) -> int:
    """It asks for the attributes of each."""
    return len(subprocess.run(["find", top, "-type", "f", "-size", "-2", "-printf", "."], stdout=subprocess.PIPE, check=True).stdout)


def pins(site: Site, count: int) -> None:
    fill(site.source, count, lambda path: os.mknod(path, 0o644))
    with site.mount(f"Pinning {count:,} empty files"):
        run("cachefs", "pin", site.point)
    with site.mount("Pinning them again, which checks each"):
        run("cachefs", "pin", site.point)
    site.source.rename(site.aside)
    with site.mount("`find` over them, with the source away"):
        assert count_files(site.point) == count


def unsent(site: Site, count: int) -> None:
    with site.mount("Pinning an empty directory"):
        run("cachefs", "pin", site.point)
    site.source.rename(site.aside)
    with site.mount(f"Writing {count:,} small files with the source away, then `kill -9`", is_killed=True):
        fill(site.point, count, lambda path: path.write_text(path.name))
        run("sync", site.point)
    with site.mount("`find` over them"):
        assert count_files(site.point) == count
    site.aside.rename(site.source)
    with site.mount("Sending them"):
        run("cachefs", "sync", site.point)
    assert sum(path.read_text() == path.name for path in site.source.glob("*/*")) == count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pinned", type=int, default=1_000_000, metavar="N", help="0 leaves that part out")
    parser.add_argument("--unsent", type=int, default=100_000, metavar="N", help="0 leaves that part out")
    arguments = parser.parse_args()
    print("| work | mounting before it | the work | peak memory |\n| --- | --: | --: | --: |")
    for part, count in (pins, arguments.pinned), (unsent, arguments.unsent):
        if count:
            with Rig() as rig:
                part(Site(rig), count)


if __name__ == "__main__":
    main()
