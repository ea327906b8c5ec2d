"""Starts servers and mounts on loopback, and always stops and unmounts them."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

Word = str | Path | int


def run(*command: Word) -> str:
    """Runs a command that must succeed, and returns its standard output."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode != 0:
        raise SystemExit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"{condition.__qualname__} did not come true in 30 s")
        time.sleep(0.01)


@contextmanager
def background(ready: Callable[[], bool], *command: Word) -> Iterator[subprocess.Popen[bytes]]:
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
        try:
            with suppress(SystemExit):
                wait_until(lambda: ready() or process.poll() is not None)
            if not ready():
                log.seek(0)
                raise SystemExit(f"{command} did not start:\n{log.read().decode()}")
            yield process
        finally:
            process.terminate()
            process.wait()


@contextmanager
def mounted(point: Path, *command: Word) -> Iterator[Path]:
    """Runs a command that serves a FUSE mount on `point` in the foreground."""
    with background(lambda: os.path.ismount(point), *command) as process:
        try:
            yield point
        finally:
            run("fusermount3", "-uz", point)
            process.wait(60)


def server_command(port: int, folder: Path, mebibytes: int) -> tuple[Word, ...]:
    return "jbod_server", "-p", port, "--data", folder / "disks", "--disks", 16, "--disk-size", f"{mebibytes // 16}M"


class Rig(ExitStack):
    """What one group of measurements has set up."""

    def folder(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="jbod-bench-")))

    def serve(self, port: int, *command: Word) -> int:
        self.enter_context(background(lambda: is_listening(port), *command))
        return port

    def jbod_server(self, *flags: Word, mebibytes: int = 4096) -> int:
        """Serves new disks from files, and returns the port."""
        port = free_port()
        return self.serve(port, *server_command(port, self.folder(), mebibytes), *flags)
