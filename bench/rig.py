"""Starts servers and mounts on loopback, and always stops and unmounts them."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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


@contextmanager
def background(ready: Callable[[], bool], *command: Word) -> Iterator[subprocess.Popen[bytes]]:
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 30
            while not ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise SystemExit(f"{command} did not start:\n{log.read().decode()}")
                time.sleep(0.01)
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


class Rig(ExitStack):
    """What one group of measurements has set up."""

    def folder(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="jbod-bench-")))

    def serve(self, port: int, *command: Word) -> int:
        self.enter_context(background(lambda: is_listening(port), *command))
        return port

    def jbod_server(self, *flags: Word) -> int:
        """Serves 4 GiB from files, and returns the port."""
        port = free_port()
        disks = ("--data", self.folder() / "disks", "--disks", "16", "--disk-size", "256M")
        return self.serve(port, "jbod_server", "-p", port, *disks, *flags)
