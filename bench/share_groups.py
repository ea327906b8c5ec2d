"""The comparisons of a client of a shared volume."""

import os
from functools import partial
from pathlib import Path
from uuid import uuid4

import work
from comparison import Group, Row
from mounts import Mount, moosefs_mount, relay, sshfs_mount, volume_mount
from rig import Rig, free_port, mounted, run
from rounds import write_then_read

FAR_MILLISECONDS = 10
FAR_FILES = 200
"""The peers wait for several round trips with each."""

Targets = tuple[float | None, float | None]
"""For `tar x` and for the warm `grep -r`."""


def start_owner(rig: Rig) -> tuple[int, Path]:
    """Shares a new volume on the owner's own disk, as sshfs's server has it. Returns the port and the owner's mount."""
    port, point, volume = free_port(), rig.folder(), f"local:{rig.folder()}/volume"
    return port, rig.enter_context(mounted(point, "cachefs", "mount", volume, point, "--share", f"127.0.0.1:{port}"))


def share_mount(rig: Rig, milliseconds: int = 0) -> Mount:
    port, _ = start_owner(rig)
    return volume_mount(rig, f"share://127.0.0.1:{relay(rig, port, milliseconds) if milliseconds else port}")


def tree(mount: Mount, archive: Path) -> list[float]:
    name = uuid4().hex
    os.sync()
    with mount() as root:
        (root / name).mkdir()
        # Only the sync of a directory makes a client wait for all that it has not sent.
        unpacked = work.milliseconds("sh", "-c", 'tar -C "$0" -xf "$1" && sync "$0"', root / name, archive)
    with mount() as root:
        cold = work.grep(root / name)
        run("sleep", 1)
        return [unpacked, cold, work.grep(root / name)]


def tree_rows(name: str, targets: Targets) -> list[Row]:
    return [
        Row(f"{name}: tar x and sync", "ms", targets[0]),
        Row(f"{name}: grep -r after a remount", "ms", None),
        Row(f"{name}: grep -r again", "ms", targets[1]),
    ]


def near(rig: Rig, peer: str, theirs: Mount, large: float | None, targets: Targets) -> Group:
    archive = work.source_tree(rig.folder())

    def measure(mount: Mount) -> list[float]:
        return write_then_read(mount) + tree(mount, archive)

    rows = [
        Row("share: write 1 GiB and fsync", "MiB/s", large),
        Row("share: read it after a remount", "MiB/s", large),
        *tree_rows("share, 2,000 source files", targets),
    ]
    return Group(peer, rows, partial(measure, share_mount(rig)), partial(measure, theirs))


def far(rig: Rig, peer: str, theirs: Mount, targets: Targets) -> Group:
    measure = partial(tree, archive=work.source_tree(rig.folder(), FAR_FILES))
    rows = tree_rows(f"share over {FAR_MILLISECONDS} ms, {FAR_FILES} source files", targets)
    return Group(peer, rows, partial(measure, share_mount(rig, FAR_MILLISECONDS)), partial(measure, theirs))


def share(rig: Rig) -> Group:
    return near(rig, "sshfs", sshfs_mount(rig), 1, (1.5, 3))


def far_share(rig: Rig) -> Group:
    return far(rig, "sshfs", sshfs_mount(rig, None, FAR_MILLISECONDS), (3, 50))


def share_moosefs(rig: Rig) -> Group:
    return near(rig, "MooseFS, one copy", moosefs_mount(rig, 1, 1), None, (None, None))


def far_share_moosefs(rig: Rig) -> Group:
    return far(rig, "MooseFS, one copy", moosefs_mount(rig, 1, 1, FAR_MILLISECONDS), (None, None))
