"""Our mounts and those of the peers, each with its servers. A `Mount` can be mounted any number of times."""

import os
import shutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from rig import Rig, Word, background, free_port, mounted, run, wait_until

HERE = Path(__file__).resolve().parent
MOOSEFS_ADDRESS = "192.0.2.1"
"""MooseFS refuses loopback addresses. This one is on `lo`, in a network namespace that has no way out."""

Mount = Callable[[], AbstractContextManager[Path]]


def volume_mount(rig: Rig, volume: str, *flags: Word) -> Mount:
    point = rig.folder()
    return partial(mounted, point, "cachefs", "mount", volume, point, *flags)


def plain_mount(rig: Rig, *flags: Word) -> Mount:
    return volume_mount(rig, f"jbod://127.0.0.1:{rig.jbod_server()}", *flags)


def relay(rig: Rig, target: int, milliseconds: int) -> int:
    port = free_port()
    return rig.serve(port, sys.executable, "-B", HERE / "link.py", port, target, milliseconds)


def sftp_server(rig: Rig) -> int:
    port = free_port()
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,fork,reuseaddr,nodelay"
    return rig.serve(port, "socat", "-b", 1 << 18, listen, "EXEC:/usr/lib/openssh/sftp-server,nofork")


def sshfs_through(rig: Rig, port: int, remote: Path, *flags: Word) -> Mount:
    point = rig.folder()
    return partial(mounted, point, "sshfs", "-f", *flags, "-o", f"directport={port}", f"127.0.0.1:{remote}", point)


def sshfs_mount(rig: Rig, remote: Path | None = None, milliseconds: int = 0, *flags: Word) -> Mount:
    port = sftp_server(rig)
    return sshfs_through(rig, relay(rig, port, milliseconds) if milliseconds else port, remote or rig.folder(), *flags)


def moosefs_network(rig: Rig) -> str:
    """Makes a network namespace, and returns its path."""
    if os.geteuid() != 0:
        raise SystemExit("MooseFS needs a network namespace: run as root, or leave its groups out with --only")
    up = rig.folder() / "up"
    network = f'ip link set lo up && ip address add {MOOSEFS_ADDRESS} dev lo && touch "$0" && exec sleep infinity'
    holder = rig.enter_context(background(up.exists, "unshare", "--net", "sh", "-c", network, up))
    return f"/proc/{holder.pid}/ns/net"


def serve_in(rig: Rig, network: str, port: int, *command: Word) -> None:
    inside = "nsenter", f"--net={network}"
    rig.enter_context(background(lambda: bool(run(*inside, "ss", "-Hltn", f"sport = {port}")), *inside, *command))


def moosefs_mount(rig: Rig, servers: int, copies: int, milliseconds: int = 0) -> Mount:
    master, point, network = rig.folder(), rig.folder(), moosefs_network(rig)
    clients_network = moosefs_network(rig) if milliseconds else network
    inside = "nsenter", f"--net={clients_network}"

    def start(program: str, folder: Path, port: int, **settings: Word) -> None:
        # At its usual priority of -19 it would be served before the client, which none of the others is.
        settings |= {"WORKING_USER": "root", "WORKING_GROUP": "root", "DATA_PATH": folder, "NICE_LEVEL": 0}
        (folder / "settings").write_text("".join(f"{name} = {value}\n" for name, value in settings.items()))
        serve_in(rig, network, port, program, "-f", "-c", folder / "settings")
        if milliseconds:
            link = sys.executable, "-B", HERE / "link.py", port, port, milliseconds, MOOSEFS_ADDRESS, network
            serve_in(rig, clients_network, port, *link)

    (master / "metadata.mfs").write_text("MFSM NEW")
    (master / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
    start("mfsmaster", master, 9421, EXPORTS_FILENAME=master / "exports", TOPOLOGY_FILENAME=os.devnull)
    for port in range(9422, 9422 + servers):
        folder = rig.folder()
        (folder / "disks").write_text(f"{rig.folder()}\n")
        settings = {"MASTER_HOST": MOOSEFS_ADDRESS, "CSSERV_LISTEN_PORT": str(port)}
        start("mfschunkserver", folder, port, HDD_CONF_FILENAME=folder / "disks", **settings)
    mount = partial(mounted, point, *inside, "mfsmount", "-f", "-o", "mfsnice=0", "-H", MOOSEFS_ADDRESS, point)
    with mount():
        run(*inside, "mfssetgoal", copies, point)
        run(*inside, "mfssettrashtime", 0, point)
        # Each server adds the free room of the disk once it has joined.
        wait_until(lambda: shutil.disk_usage(point).free > (servers - 0.5) * shutil.disk_usage(master).free)
    return mount
