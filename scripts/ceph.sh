#!/bin/bash
# Puts a cachefs file system on Ceph: starts a one-node cluster on loopback, exports an RBD image
# with qemu-nbd, then mounts, fills, remounts and compares. It needs Debian 12 and FUSE.
#
#     JBOD_BIN_DIR=target/release scripts/ceph.sh [PACKAGE_DIR]
#
# Nothing is installed and no service is made: the packages are unpacked into PACKAGE_DIR, which
# later runs reuse, or else into the scratch folder that goes at the end with the cluster.
# shellcheck source=.ci/checks/lib.sh
source "$(dirname "$0")/../.ci/checks/lib.sh"
ROOT=$(realpath -m "${1:-$WORK/packages}")
ARCH=$(uname -m)-linux-gnu
readonly ROOT ARCH LIB=$ROOT/usr/lib/$ARCH MNT=$WORK/mnt
cd "$WORK"

unpack_packages() {
    local -a missing
    local qemu package
    mapfile -t missing < <(apt-get --simulate --no-install-recommends install \
        ceph-mon ceph-osd ceph-common librbd1 | awk '$1 == "Inst" && $3 !~ /^\[/ { print $2 }')
    # The RBD driver loads only into the qemu of its own version.
    qemu=$(apt-cache policy qemu-block-extra | awk '$1 == "Candidate:" { print $2 }')
    mkdir -p "$ROOT" debs
    (cd debs && apt-get -qq download "${missing[@]}" "qemu-block-extra=$qemu" "qemu-utils=$qemu")
    for package in debs/*.deb; do dpkg-deb --extract "$package" "$ROOT"; done
    touch "$ROOT/unpacked"
}

# packaged PROGRAM ARGUMENT...: replaces the shell with one of the unpacked programs.
packaged() {
    PATH=$ROOT/usr/bin:/usr/bin:$PATH LD_LIBRARY_PATH=$LIB:$LIB/ceph:$ROOT/usr/lib:$ROOT/lib/$ARCH \
        PYTHONPATH=$ROOT/usr/lib/python3/dist-packages QEMU_MODULE_DIR=$LIB/qemu \
        CEPH_CONF=$WORK/ceph.conf exec "$@"
}
run() { (packaged "$@"); }

# plugins NAME: the folder of that name, unpacked or installed.
plugins() {
    if [[ -d $LIB/$1 ]]; then echo "$LIB/$1"; else echo "${LIB#"$ROOT"}/$1"; fi
}

start_osd() {
    background packaged ceph-osd --foreground --id 0 2>>daemons.log
    osd=$!
}

# start_gateway IMAGE
start_gateway() {
    background packaged qemu-nbd --bind 127.0.0.1 --port "$nbd_port" --persistent --shared=0 \
        --format raw --cache none --discard unmap "rbd:volumes/$1"
    gateway=$!
    wait_until listening "$nbd_port"
}

step "unpacking Ceph and qemu"
[[ -e $ROOT/unpacked ]] || unpack_packages
run ceph-mon --version

step "starting one monitor and one OSD"
declare -i mon_port nbd_port osd gateway
mon_port=$(free_port)
FSID=$(</proc/sys/kernel/random/uuid)
OSD_UUID=$(</proc/sys/kernel/random/uuid)
readonly FSID OSD_UUID MONITOR="[v2:127.0.0.1:$mon_port]"
cat >ceph.conf <<END
[global]
fsid = $FSID
mon host = $MONITOR
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
keyring = /dev/null
run dir = $WORK
crash dir = $WORK
admin socket =
log file = $WORK/\$name.log
mon cluster log file = $WORK/cluster.log
erasure code dir = $(plugins ceph/erasure-code)
plugin dir = $(plugins ceph)
osd class dir = $(plugins rados-classes)
osd pool default size = 1
osd crush chooseleaf type = 0
mon data = $WORK/mon
mon data avail crit = 1
osd data = $WORK/osd
bluestore block create = true
bluestore block size = 8G
osd memory target = 1G
END
mkdir osd
run monmaptool --create --fsid "$FSID" --addv a "$MONITOR" monmap >/dev/null
run ceph-mon --mkfs --id a --monmap monmap
background packaged ceph-mon --foreground --id a --public-addr "v2:127.0.0.1:$mon_port" 2>>daemons.log
wait_until listening "$mon_port"
run ceph osd new "$OSD_UUID" >/dev/null
run ceph-osd --mkfs --id 0 --osd-uuid "$OSD_UUID" 2>>daemons.log || fail "$(cat daemons.log)"
start_osd

step "exporting an RBD image"
run ceph osd pool create volumes 8
run timeout 300 rbd pool init volumes
run rbd create --size 64G volumes/home
nbd_port=$(free_port)
readonly URI=nbd://127.0.0.1:$nbd_port
start_gateway home
for pid in "${STARTED[@]}"; do
    ss -Hltnp | awk -v it="pid=$pid," 'index($0, it) && $4 !~ /^127\.0\.0\.1:/ { exit 1 }' ||
        fail "process $pid listens beyond loopback"
done

step "mounting and filling"
mkdir tree
cp -a "$ROOT/usr/lib/python3" tree/ 2>/dev/null || cp -a /usr/share/doc tree/
head -c 256M /dev/urandom >tree/large
mount_source "$URI" "$MNT" --timeout 5m
cp -a tree "$MNT/"
sync "$MNT/tree/large"

step "a second mount is refused"
if timeout 60 cachefs mount "$URI" "$WORK/second"; then fail "mounted twice"; fi

step "killing the gateway and the OSD under unflushed writes"
head -c 8M /dev/urandom >tree/late
cp -a tree/late "$MNT/tree/"
kill -9 "$gateway" "$osd"
wait "$gateway" "$osd" 2>/dev/null || true
start_osd
start_gateway home
unmount "$MNT"

step "remounting and comparing"
cachefs fsck "$URI"
mount_source "$URI" "$MNT"
diff -r --no-dereference tree "$MNT/tree"
echo "$(find tree | wc -l) entries are equal"
run rbd du volumes/home

step "deleting gives the space back"
rm -r "$MNT/tree"
unmount "$MNT"
run rbd du volumes/home

step "moving a volume there"
jbodadm create local:old --size 1G
mount_source local:old "$MNT"
cp tree/late "$MNT/"
unmount "$MNT"
jbodadm export local:old volume.img
run rbd create --size 2G volumes/moved
kill "$gateway"
wait "$gateway"
start_gateway moved
jbodadm import "$URI" volume.img
cachefs fsck "$URI"
mount_source "$URI" "$MNT"
cmp tree/late "$MNT/late"
unmount "$MNT"
echo "passed"
