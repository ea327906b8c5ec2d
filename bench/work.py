"""The work that both sides of a comparison are given."""

import json
import mmap
import os
import random
import sqlite3
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rig import run

MIB = 1 << 20
LARGE_MIB = 1024
"""Four times the default cache."""


def aligned_mebibyte() -> mmap.mmap:
    """On a page, as in cat and dd. Where Python puts its own, some processors copy at a fifth of their speed."""
    buffer = mmap.mmap(-1, MIB, flags=mmap.MAP_PRIVATE)
    buffer.write(os.urandom(MIB))
    return buffer


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fio_rate(mode: str, block: int, *options: str) -> float:
    """Operations a second, over a second."""
    report = run(
        *("fio", "--name=job", "--output-format=json", "--time_based", "--runtime=1"),
        *(f"--rw={mode}", f"--bs={block}", *options),
    )
    job = json.loads(report[report.index("{") :])["jobs"][0]
    return float(job["read" if "read" in mode else "write"]["iops"])


def write_file(path: Path, mebibytes: int) -> float:
    """MiB a second, the fsync included."""
    piece = aligned_mebibyte()

    def write() -> None:
        with open(path, "wb", buffering=0) as file:
            for _ in range(mebibytes):
                assert file.write(piece) == MIB
            os.fsync(file.fileno())

    return mebibytes / seconds(write)


def read_file(path: Path) -> float:
    """MiB a second, with the kernel's page cache dropped for the file first."""
    size, buffer = path.stat().st_size, aligned_mebibyte()
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

        def read() -> None:
            while file.readinto(buffer):
                pass
            assert file.tell() == size

        return size / MIB / seconds(read)


def random_reads(path: Path, count: int = 3000) -> float:
    """Reads of 4 KiB a second, with the file's page cache dropped first and no block repeated."""
    blocks = random.sample(range(path.stat().st_size // 4096), count)
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return count / seconds(lambda: [os.pread(file.fileno(), 4096, block * 4096) for block in blocks])


def random_overwrites(path: Path, count: int) -> float:
    """Writes of 4 KiB a second, one at a time, the last fsync included."""
    blocks, content = random.choices(range(path.stat().st_size // 4096), k=count), os.urandom(MIB)
    with open(path, "r+b", buffering=0) as file:

        def overwrite() -> None:
            for number, block in enumerate(blocks):
                start = number % 256 * 4096
                os.pwrite(file.fileno(), content[start : start + 4096], block * 4096)
            os.fsync(file.fileno())

        return count / seconds(overwrite)


def small_reads(path: Path) -> float:
    """MiB a second over the first 128 MiB, as `dd bs=4k` reads them."""
    return 128 / seconds(lambda: run("dd", f"if={path}", "of=/dev/null", "bs=4k", "count=32768"))


def create_files(folder: Path, count: int) -> float:
    """Files of 3 KB a second."""
    content = os.urandom(3000)
    folder.mkdir()

    def create() -> None:
        for number in range(count):
            file = os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
            os.write(file, content)
            os.close(file)

    return count / seconds(create)


def rewrite_small_file(path: Path) -> float:
    """Milliseconds to rewrite 8 KiB in writes of 512 bytes, the fsync included."""
    with open(path, "r+b", buffering=0) as file:

        def rewrite() -> None:
            for _ in range(16):
                file.write(os.urandom(512))
            os.fsync(file.fileno())

        return 1000 * seconds(rewrite)


def source_tree(folder: Path, files: int = 2000) -> Path:
    """Makes `folder/tree` and returns a tar file of it: text files, half under 4 KB, about 13 to a directory."""
    chance = random.Random(1)
    words = ["".join(chance.choices("etaoinshrdlu_", k=chance.randint(2, 9))) for _ in range(3000)]
    directories = [folder / "tree"]
    for number in range(files * 3 // 40 - 1):
        directories.append(chance.choice(directories) / f"{chance.choice(words)}{number}")
    for directory in directories:
        directory.mkdir()
    for number in range(files):
        lines = min(int(chance.lognormvariate(4.4, 1.2)) + 1, 10_000)
        text = "".join(" ".join(chance.choices(words, k=7)) + "\n" for _ in range(lines))
        (chance.choice(directories) / f"{chance.choice(words)}{number}.c").write_text(text)
    run("tar", "-C", folder, "-cf", folder / "tree.tar", "tree")
    return folder / "tree.tar"


def milliseconds(*command: str | Path) -> float:
    return 1000 * seconds(lambda: run(*command))


def grep(tree: Path) -> float:
    """Milliseconds to read every file, in search of every line that has an x. None has."""
    return milliseconds("sh", "-c", 'grep -r x "$0"; [ $? = 1 ]', tree)


def git(tree: Path, *arguments: str) -> float:
    return milliseconds("git", "-C", tree, "-c", "user.name=b", "-c", "user.email=b", "-c", "gc.auto=0", *arguments)


def commits(path: Path) -> list[float]:
    """SQLite's commits of one row a second, in WAL mode with `synchronous=full`: over two seconds, and their last quarter."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE IF NOT EXISTS t(v);")
        start, ends = time.perf_counter(), [0.0]
        while ends[-1] < 2:
            database.execute("INSERT INTO t VALUES (randomblob(200))")
            ends.append(time.perf_counter() - start)
        return [(len(ends) - 1) / ends[-1], sum(end > 1.5 for end in ends) / (ends[-1] - 1.5)]


def commits_during_copy(path: Path, copy: Path) -> float:
    """The same, while `dd` writes a large file beside the database."""
    with subprocess.Popen(["dd", "if=/dev/zero", f"of={copy}", "bs=1M", "count=3072", "status=none"]) as writer:
        try:
            return commits(path)[0]
        finally:
            writer.terminate()
            writer.wait()
            copy.unlink()
