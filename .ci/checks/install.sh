#!/usr/bin/env bash
# The Debian package, installed: the README's examples run as printed, and fstab works. It all
# happens in namespaces of its own, so the machine stays as it is. Mounts are root's, because a
# build machine may let nobody else mount: packaging/try-install has an ordinary user's, and systemd.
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
dpkg --path-include='/usr/share/*' --install "$deb" >/dev/null
PATH=/usr/sbin:/usr/bin:/sbin:/bin
for program in jbod_server cachefs jbodadm tester CachingFileSystem; do
    "$program" --version
    "$program" --help | grep -i example >/dev/null || fail "$program --help has no example"
    [[ -s /usr/share/man/man1/$program.1.gz ]] || fail "$program has no man page"
done
bash -n /usr/share/bash-completion/completions/cachefs

# walk_through PAGE: runs the examples of an installed page, in a folder of their own.
walk_through() (
    step "$1"
    cp -r /usr/share/doc/jbod "$WORK/$1.d"
    cd "$WORK/$1.d"
    export -f wait_until listening fail
    # A person sees that a server listens before typing the next line.
    "$REPOSITORY/packaging/readme-examples" "docs/$1" | sed '/^jbod_server.*&$/a wait_until listening 3333' >steps.sh
    bash -exo pipefail steps.sh
)
walk_through classic.md
walk_through offline.md

step "the README's examples"
mkdir "$HOME_DIR"
cp -r "$REPOSITORY/traces" "$HOME_DIR"
"$REPOSITORY/packaging/readme-examples" "$REPOSITORY/README.md" >"$WORK/examples.sh"
(cd "$HOME_DIR" && bash -exo pipefail "$WORK/examples.sh")

step "only its owner and root see a mount's statistics"
cachefs mount "local:$HOME_DIR/volume" "$HOME_DIR/mnt" --daemon --allow-other
cachefs stats "$HOME_DIR/mnt" >/dev/null
if as_user cachefs stats "$HOME_DIR/mnt"; then fail "another user got them"; fi
cachefs unmount "$HOME_DIR/mnt"

step "systemd accepts the units, and their commands work with the manual's settings"
systemd-analyze verify --man=no jbod-server.service jbod-{server,docker-plugin}@a.service jbod-{scrub,backup}@a.{service,timer} 2>"$WORK/verify.log" ||
    fail "$(<"$WORK/verify.log")"
if grep jbod "$WORK/verify.log"; then fail "systemd has complaints"; fi
# run_unit NAME INSTANCE: runs its command much as systemd would.
run_unit() {
    local -r script='s/^Environment=//p; s/^EnvironmentFile=-(.*)/[ ! -e \1 ] || . \1/p; s/^EnvironmentFile=/. /p; s/^ExecStart=/exec /p'
    env -i sh -aec "$(sed -nE "s|%i|$2|; s|%I|$(systemd-escape -u "$2")|; $script" "/usr/lib/systemd/system/$1@.service")"
}
settings() { sed -n "\|^# $1\$|,/^\`\`\`/p" /usr/share/doc/jbod/docs/{install,operations}.md | grep ^JBOD >"$1"; }
settings /etc/default/jbod-server-disk1
settings /etc/default/jbod-backup-home
background run_unit jbod-server disk1 2>"$WORK/server.log"
wait_until listening 3341
JBOD_CONFIG_DIR=/etc/jbod
jbodadm pool create tank jbod://127.0.0.1:3341 >/dev/null
jbodadm pool create offsite "local:$WORK/offsite" >/dev/null
cachefs mkfs pool:tank/home >/dev/null
for _ in 1 2; do run_unit jbod-backup home; done
(($(jbodadm list pool:tank | grep -c @backup-) == 1)) || fail "the backup unit does not thin"
run_unit jbod-scrub pool:tank
background run_unit jbod-docker-plugin tank
wait_until test -S /run/docker/plugins/jbod.sock

step "fstab"
mkdir "$WORK/data"
echo "local:$WORK/volume $WORK/data cachefs _netdev,allow-other,cache-size=16M 0 0" >/etc/fstab
if mount -a; then fail "a line of fstab made a volume"; fi
cachefs mkfs "local:$WORK/volume"
mount -a
mount -a
echo kept >"$WORK/data/file"
umount "$WORK/data"
mount -o ro "$WORK/data"
[[ $(as_user cat "$WORK/data/file") == kept && ! -w $WORK/data ]] || fail "the read-only mount"
umount "$WORK/data"
