"""Makes the same seeded calls in two directories, as several users, and requires the same results.

usage: acl-compare.py run|compare REFERENCE DIRECTORY [SEED CALLS]
"""

import errno
import os
import random
import stat
import struct
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHERS = 1, 2, 4, 8, 16, 32
# Each user's groups; the first is its own.
USERS = {0: [0], 61001: [62001], 61002: [62002, 62001], 61003: [62003], 61004: [62001, 62003]}
GROUPS = [62001, 62002, 62003]
NET_RAW = struct.pack("<5I", 0x0200_0000, 1 << 13, 0, 0, 0)

Call = Callable[[], object]


def attempt(top: str, user: int, call: Call) -> object:
    """What the call returns, or the name of its error."""
    os.chdir(top)
    os.setgroups(USERS[user])
    os.setegid(USERS[user][0])
    os.seteuid(user)
    try:
        return call()
    except OSError as error:
        return errno.errorcode[error.errno or 0]
    finally:
        os.seteuid(0)
        os.setegid(0)


def any_acl(rng: random.Random) -> bytes:
    users = sorted(rng.sample(list(USERS), rng.choice([0, 0, 1, 3])))
    groups = sorted(rng.sample(GROUPS, rng.choice([0, 0, 1, 2])))
    has_mask = rng.random() < (0.97 if users or groups else 0.3)
    entries = [(OWNER, -1), *((USER, it) for it in users), (OWNING_GROUP, -1), *((GROUP, it) for it in groups)]
    entries += [(MASK, -1)] * has_mask + [(OTHERS, -1)]
    packed = (struct.pack("<HHi", tag, rng.choice([7, rng.randrange(8)]), who) for tag, who in entries)
    return struct.pack("<I", 2) + b"".join(packed)


def touch(path: str, flags: int, mode: int = 0) -> None:
    descriptor = os.open(path, flags | os.O_NONBLOCK, mode)
    try:
        if flags & os.O_APPEND and stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.write(descriptor, b"more")
    finally:
        os.close(descriptor)


def any_call(rng: random.Random, path: str, new: str) -> "partial[object]":
    mode = rng.randrange(0o10000) | rng.choice([0, 0o700, 0o777])
    calls: list[partial[object]] = [
        partial(touch, new, os.O_CREAT | os.O_EXCL, mode),
        partial(os.mkdir, new, mode),
        partial(os.mkfifo, new, mode),
        partial(os.symlink, "nowhere", new),
        partial(os.rename, path, new),
        partial(os.unlink, path),
        partial(os.chmod, path, mode),
        partial(os.chown, path, rng.choice([-1, *USERS]), rng.choice([-1, *GROUPS])),
        partial(os.chown, path, -1, -1),
        partial(os.setxattr, path, "security.capability", NET_RAW),
        partial(os.setxattr, path, ACCESS, any_acl(rng)),
        partial(os.setxattr, path, DEFAULT, any_acl(rng)),
        partial(os.removexattr, path, rng.choice([ACCESS, DEFAULT])),
        partial(touch, path, os.O_RDONLY),
        partial(touch, path, os.O_WRONLY | os.O_APPEND),
    ]
    return rng.choices(calls, [4, 4, 1, 1, 1, 1, 3, 2, 2, 1, 5, 5, 1, 2, 3])[0]


def describe(top: str, path: str) -> object:
    """The mode, the owner, the lists, and what each user may do."""

    def stored() -> object:
        found = os.lstat(path)
        names = sorted(it for it in os.listxattr(path, follow_symlinks=False) if it in (ACCESS, DEFAULT))
        return oct(found.st_mode), found.st_uid, found.st_gid, [(it, os.getxattr(path, it).hex()) for it in names]

    def rights() -> object:
        return [os.access(path, wanted, effective_ids=True) for wanted in (4, 2, 1, 6)]

    return attempt(top, 0, stored), [attempt(top, user, rights) for user in USERS]


def paths(top: str) -> list[str]:
    found = (os.path.join(at, name) for at, folders, files in os.walk(top) for name in folders + files)
    return [".", *sorted(os.path.relpath(it, top) for it in found)]


def require_same(what: object, expected: object, found: object) -> None:
    if expected != found:
        sys.exit(f"{what}:\n expected {expected}\n    found {found}")


def run(reference: str, tested: str, seed: int, count: int) -> None:
    rng, outcomes = random.Random(seed), Counter[str]()
    for number in range(count):
        known = paths(reference)
        parent = rng.choice([it for it in known if os.path.isdir(f"{reference}/{it}")])
        path, new = rng.choice(known), f"{parent}/{rng.choice('abcd')}"
        owner = os.lstat(f"{reference}/{path}").st_uid
        user, call = rng.choice([0, owner, owner, *USERS]), any_call(rng, path, new)
        os.umask(rng.choice([0, 0o022, 0o077]))
        what = f"seed {seed}, call {number}, user {user}: {call}"
        expected = attempt(reference, user, call)
        require_same(what, expected, attempt(tested, user, call))
        outcomes[str(expected or "done")] += 1
        for it in (path, new):
            require_same(f"{it} after {what}", describe(reference, it), describe(tested, it))
    print(dict(outcomes))
    if min(outcomes["done"], 4 * outcomes["EACCES"]) < count // 10:
        sys.exit("too few calls were granted, or too few refused, to show anything")


def main() -> None:
    command, reference, tested, *numbers = sys.argv[1:]
    if command == "run":
        run(reference, tested, *map(int, numbers))
    require_same("the names", paths(reference), paths(tested))
    for path in paths(reference):
        require_same(path, describe(reference, path), describe(tested, path))


main()
