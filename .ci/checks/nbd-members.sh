#!/bin/bash
# `nbd://` volumes on nbdkit and qemu-nbd: mounted, across restarts, and as half of a mirror.
# Debian packages: qemu-utils nbdkit. Also fsx. FSX_OPERATIONS makes the runs longer.
# shellcheck source=.ci/checks/lib.sh
source "$(dirname "$0")/lib.sh"
cd "$WORK"
declare -ir OPERATIONS=${FSX_OPERATIONS:-600}
declare -i port server
port=$(free_port)
readonly URI=nbd://127.0.0.1:$port MNT=$WORK/mnt

# start_peer KIND IMAGE
start_peer() {
    local -ar nbdkit=(nbdkit --foreground --ipaddr 127.0.0.1 --port "$port")
    case $1 in
    nbdkit) background "${nbdkit[@]}" file "$2" ;;
    # It fails any request that is unaligned or too long, and has no structured replies.
    strict) background "${nbdkit[@]}" --no-sr --filter=blocksize-policy file "$2" \
        blocksize-minimum=16K blocksize-preferred=16K blocksize-maximum=64K blocksize-error-policy=error ;;
    # Its clients' requests queue up.
    slow) background "${nbdkit[@]}" --threads 1 --filter=delay file "$2" wdelay=20ms ;;
    qemu-nbd) background qemu-nbd --bind 127.0.0.1 --port "$port" --format raw --persistent --shared=0 \
        --discard unmap "$2" ;;
    esac 2>>peers.log
    server=$!
    wait_until listening "$port"
}

crash() {
    kill -9 "$1"
    wait "$1" 2>/dev/null || true
}

# fsx_while SEED COMMAND...: fsx runs from before COMMAND until after it.
fsx_while() {
    rm -f finished
    (
        declare -i seed=$1
        until [[ -e finished ]]; do check_fsx "$MNT" "$OPERATIONS" $((seed++)); done
    ) &
    local -ir runs=$!
    STARTED+=("$runs")
    wait_until test -s "$MNT/fsx-$1"
    "${@:2}"
    touch finished
    wait "$runs" || fail "fsx"
}

restart_peer() {
    crash "$server"
    start_peer "$@"
}

head -c 8M /dev/urandom >kept
for kind in nbdkit qemu-nbd strict; do
    step "fsx over $kind, across a restart of it"
    truncate -s 1G "$kind.img"
    start_peer "$kind" "$kind.img"
    mount_source "$URI" "$MNT" --cache-size 2M
    cp kept "$MNT/"
    fsx_while 1 restart_peer "$kind" "$kind.img"
    unmount "$MNT"
    cachefs fsck "$URI"
    mount_source "$URI" "$MNT"
    cmp kept "$MNT/kept"
    unmount "$MNT"
    crash "$server"
done

step "a second mount is refused, and one after a crash is not"
start_peer nbdkit nbdkit.img
mount_source "$URI" "$MNT"
if timeout 60 cachefs mount "$URI" "$WORK/second" 2>refusal.txt; then fail "mounted twice"; fi
grep 'already has a writer' refusal.txt
crash "${MOUNTER[$MNT]}"
umount -l "$MNT"
mount_source "$URI" "$MNT"
cmp kept "$MNT/kept"
unmount "$MNT"
crash "$server"

step "a busy writer that is frozen and replaced sends nothing when it wakes"
has_filled() { (($(du -m frozen.img | cut -f1) >= 8)); }
for _ in 1 2 3; do
    rm -f frozen.img
    truncate -s 256M frozen.img
    start_peer slow frozen.img
    mount_source "$URI" "$MNT" 2>frozen.log
    for file in {1..16}; do
        background dd if=/dev/urandom of="$MNT/$file" bs=4M count=3 2>/dev/null
    done
    wait_until has_filled
    kill -STOP "${MOUNTER[$MNT]}"
    mount_source "$URI" "$WORK/second"
    unmount "$WORK/second"
    cp frozen.img before.img
    kill -CONT "${MOUNTER[$MNT]}"
    wait_until grep -q 'taken over' frozen.log
    umount -l "$MNT"
    wait "${MOUNTER[$MNT]}" || true
    cmp before.img frozen.img
    crash "$server"
done

step "a mirror of jbod:// and nbd:// fails over either way"
declare -i jbod_port jbod
truncate -s 256M member.img
start_peer qemu-nbd member.img
jbod_port=$(free_port)
readonly MIRROR=mirror:jbod://127.0.0.1:$jbod_port,$URI
start_jbod() {
    start_server "$jbod_port" --data disks --disks 1 --disk-size 256M
    jbod=$!
}
is_healthy() { jbodadm status "$MIRROR" --json | grep -q '"health": *"healthy"'; }
start_jbod
jbodadm create "$MIRROR"
mount_source "$MIRROR" "$MNT" --cache-size 2M
fsx_while 100 crash "$server"
cp kept "$MNT/without-nbd"
sync "$MNT/without-nbd"
start_peer qemu-nbd member.img
wait_until is_healthy
fsx_while 200 crash "$jbod"
dd if="$MNT/without-nbd" iflag=direct bs=1M status=none | cmp - kept
cp kept "$MNT/without-jbod"
sync "$MNT/without-jbod"
start_jbod
wait_until is_healthy
unmount "$MNT"
for member in "jbod://127.0.0.1:$jbod_port" "$URI"; do
    mount_source "mirror:$member" "$MNT" --degraded --read-only
    cmp kept "$MNT/without-nbd"
    cmp kept "$MNT/without-jbod"
    unmount "$MNT"
done
