#!/usr/bin/env bash
# The Debian package, installed: an ordinary user runs the README's examples as printed, and root
# mounts through fstab. It all happens in namespaces of its own, so the machine stays as it is.
if [[ -z ${IN_NAMESPACES:-} ]]; then
    IN_NAMESPACES=yes exec unshare --mount --net --pid --fork --kill-child --mount-proc bash "$0"
fi
source "$(dirname "$0")/lib.sh"

REPOSITORY=$(realpath "$(dirname "$0")/../..")
declare -r HOME_DIR=$WORK/home
as_user() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }

step "the package installs"
deb=$(CARGO_TARGET_DIR=$WORK "$REPOSITORY/packaging/build-deb")
ip link set lo up
mount -t tmpfs tmpfs /run
for directory in /usr /etc /var; do
    mkdir -p "$WORK/upper$directory" "$WORK/scratch$directory"
    mount -t overlay -o "lowerdir=$directory,upperdir=$WORK/upper$directory,workdir=$WORK/scratch$directory" overlay "$directory"
done
# Distributions let everyone open the device; build machines may not.
mknod -m 666 "$WORK/fuse" c 10 229
mount --bind "$WORK/fuse" /dev/fuse
dpkg --path-include='/usr/share/*' --install "$deb" >/dev/null
PATH=/usr/sbin:/usr/bin:/sbin:/bin
for program in jbod_server cachefs jbodadm tester CachingFileSystem; do
    "$program" --version
    "$program" --help | grep -i example >/dev/null || fail "$program --help has no example"
    [[ -s /usr/share/man/man1/$program.1.gz ]] || fail "$program has no man page"
done
bash -n /usr/share/bash-completion/completions/cachefs

step "the README's examples, as an ordinary user"
mkdir "$HOME_DIR"
cp -r "$REPOSITORY/README.md" "$REPOSITORY/traces" "$HOME_DIR"
chown -R nobody "$HOME_DIR"
# A person needs a moment to type the line after one that starts a server.
awk '/^```/ { inside = ($0 == "```sh"); next } inside && !/^cargo / { print; if (/&$/) print "sleep 1" }' \
    "$REPOSITORY/README.md" >"$WORK/examples.sh"
(cd "$HOME_DIR" && as_user bash -exo pipefail "$WORK/examples.sh")

step "only its owner and root see a mount's statistics"
as_user cachefs mount "local:$HOME_DIR/volume" "$HOME_DIR/mnt" --daemon
cachefs stats "$HOME_DIR/mnt" >/dev/null
if setpriv --reuid=daemon cachefs stats "$HOME_DIR/mnt"; then fail "another user got them"; fi
as_user cachefs unmount "$HOME_DIR/mnt"

step "fstab"
mkdir "$WORK/data"
echo "local:$WORK/volume $WORK/data cachefs _netdev,allow-other,cache-size=16M 0 0" >/etc/fstab
mount -a
mount -a
echo kept >"$WORK/data/file"
umount "$WORK/data"
mount -o ro "$WORK/data"
[[ $(as_user cat "$WORK/data/file") == kept && ! -w $WORK/data ]] || fail "the read-only mount"
umount "$WORK/data"

step "without fusermount3, the package to install is named"
rm /usr/bin/fusermount3
if as_user cachefs mount "local:$HOME_DIR/volume" "$HOME_DIR/mnt" --daemon 2>"$WORK/refusal"; then fail "it mounted"; fi
grep 'install the package fuse3' "$WORK/refusal"
