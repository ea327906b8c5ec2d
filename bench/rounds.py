"""Work that spans mounts and remounts, and the rows that it gives."""

import os
import shutil
import time
from pathlib import Path

import work
from comparison import Row
from mounts import Mount
from rig import run
from work import LARGE_MIB

Targets = tuple[float | None, float | None, float | None, float | None]


def write_then_read(mount: Mount) -> list[float]:
    with mount() as root:
        (root / "file").unlink(missing_ok=True)
    os.sync()
    with mount() as root:
        written = work.write_file(root / "file", LARGE_MIB)
    with mount() as root:
        return [written, work.read_file(root / "file")]


def files(mount: Mount) -> list[float]:
    figures = write_then_read(mount)
    with mount() as root:
        figures += [work.random_reads(root / "file"), work.create_files(root / "small", 2000)]
        shutil.rmtree(root / "small")
    return figures


def file_rows(name: str, targets: Targets) -> list[Row]:
    return [
        Row(f"{name}: write 1 GiB and fsync", "MiB/s", targets[0]),
        Row(f"{name}: read it after a remount", "MiB/s", targets[1]),
        Row(f"{name}: 3,000 4K random reads after a remount", "/s", targets[2]),
        Row(f"{name}: create files of 3 KB", "/s", targets[3]),
    ]


def unpack(mount: Mount, archive: Path) -> float:
    """Milliseconds for `tar x` and the unmount."""
    with mount() as root:
        start = time.perf_counter()
        run("tar", "-C", root, "-xf", archive)
    return 1000 * (time.perf_counter() - start)


def tree(mount: Mount, archive: Path) -> list[float]:
    figures = [unpack(mount, archive)]
    with mount() as root:
        figures.append(work.grep(root / "tree"))
        work.git(root / "tree", "init", "-q")
        return [*figures, work.git(root / "tree", "add", "."), work.milliseconds("rm", "-r", root / "tree")]


def tree_rows(name: str, targets: Targets) -> list[Row]:
    steps = "tar x and unmount", "grep -r after a remount", "git add", "rm -r"
    return [Row(f"{name}: {step}", "ms", target) for step, target in zip(steps, targets)]


def commits(mount: Mount) -> list[float]:
    with mount() as root:
        return work.commits(root / "database")
