"""The work that both sides of a comparison are given."""

import json
import mmap
import os
import time
from collections.abc import Callable
from pathlib import Path

from rig import run

MIB = 1 << 20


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
    """Operations a second, over two seconds."""
    report = run(
        *("fio", "--name=job", "--output-format=json", "--time_based", "--runtime=2"),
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


def random_reads(path: Path) -> float:
    """Reads of 4 KiB a second. fio drops the file's page cache first, and repeats no block."""
    return fio_rate("randread", 4096, f"--filename={path}", "--ioengine=psync", "--readonly")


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
