#!/usr/bin/env python3
"""How a mounted volume bears many names, many files, a huge file and a fragmented one.

Run `bench/scale.py [CASE]...` with the release programs on PATH. It needs 25 GiB in TMPDIR.
"""

import os
import random
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import Rig, background, free_port, run
from work import MIB, seconds

SAMPLE = 5000


class Volume:
    def __init__(self, rig: Rig) -> None:
        port, self.root = free_port(), rig.folder()
        rig.serve(port, "jbod_server", "-p", port, "--data", rig.folder() / "disks", "--disk-size", "4G")
        self.name = f"jbod://127.0.0.1:{port}"

    @contextmanager
    def mounted(self, cache_mib: int) -> Iterator[Path]:
        """Reports the peak memory of the program at the end."""
        command = "cachefs", "mount", self.name, str(self.root), "--cache-size", f"{cache_mib}M"
        with background(lambda: os.path.ismount(self.root), *command) as process:
            yield self.root
            peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            print(f"  peak memory {int(peak[0]) // 1024} MiB, with a cache of {cache_mib} MiB", flush=True)


def touch(folder: Path, numbers: range) -> None:
    for number in numbers:
        os.close(os.open(f"{folder}/file-{number}", os.O_WRONLY | os.O_CREAT | os.O_EXCL))


def one_directory(volume: Volume) -> None:
    held = 0
    for count in 20_000, 200_000:
        with volume.mounted(256) as root:
            touch(root, range(held, count - SAMPLE))
            create = seconds(lambda: touch(root, range(count - SAMPLE, count)))
        held = count
        names = [f"{root}/file-{number}" for number in random.Random(1).sample(range(count), count)]

        def look_up(some: list[str]) -> float:
            """No name comes twice in a mount, so the kernel has to ask for each."""
            return seconds(lambda: list(map(os.stat, some)))

        with volume.mounted(256):
            first = look_up(names[:SAMPLE])
            look_up(names[SAMPLE:-SAMPLE])
            warm = look_up(names[-SAMPLE:])
        with volume.mounted(0):
            uncached = look_up(names[:SAMPLE])
        figures = (round(total / SAMPLE * 1e6) for total in (create, warm, uncached, first))
        print("  {:,} names, in µs: create {}; look-up warm {}, uncached {}, after a remount {}".format(count, *figures))


def million_files(volume: Volume) -> None:
    with volume.mounted(64) as root:
        for number in range(1000):
            (root / f"folder-{number}").mkdir()
            touch(root / f"folder-{number}", range(1000))
    with volume.mounted(64) as root:
        assert sum(len(os.listdir(root / f"folder-{number}")) for number in range(1000)) == 1_000_000


def huge_file(volume: Volume) -> None:
    piece, count = bytearray(os.urandom(MIB)), 20 * 1024
    with volume.mounted(64) as root, open(root / "huge", "wb", buffering=0) as sink:
        for number in range(count):
            piece[:8] = number.to_bytes(8, "big")
            assert sink.write(piece) == MIB
    with volume.mounted(64) as root, open(root / "huge", "rb") as source:
        for number in range(count):
            piece[:8] = number.to_bytes(8, "big")
            assert source.read(MIB) == piece
        (root / "huge").unlink()


def fragmented_file(volume: Volume) -> None:
    """100,000 blocks with a hole after each, written in random order."""
    numbers = random.Random(1).sample(range(100_000), 100_000)
    with volume.mounted(64) as root, open(root / "fragments", "wb", buffering=0) as sink:
        for number in numbers:
            os.pwrite(sink.fileno(), number.to_bytes(4, "big") * 1024, number * 8192)
    with volume.mounted(64) as root, open(root / "fragments", "rb") as source:
        for number in sorted(numbers):
            assert source.read(8192).ljust(8192, b"\0") == number.to_bytes(4, "big") * 1024 + bytes(4096)
        (root / "fragments").unlink()


def main() -> None:
    cases: list[Callable[[Volume], None]] = [one_directory, million_files, huge_file, fragmented_file]
    for case in cases:
        if sys.argv[1:] and case.__name__ not in sys.argv[1:]:
            continue
        with Rig() as rig:
            print(case.__name__.replace("_", " "), flush=True)
            volume = Volume(rig)
            took = seconds(lambda: case(volume))
            print(f"  {took:.0f} s in all; {run('cachefs', 'fsck', volume.name)}", end="", flush=True)


if __name__ == "__main__":
    main()
