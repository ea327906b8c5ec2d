#!/bin/bash
# A cached directory under outside tools: pjdfstest, fsx, git and an editor, and over a real sshfs.
# FSX_OPERATIONS makes the fsx runs longer.
# shellcheck source=.ci/checks/lib.sh
source "$(dirname "$0")/lib.sh"
readonly OPERATIONS=${FSX_OPERATIONS:-3000}
cd "$WORK"
mkdir plain served sshfs

# fetched MOUNTPOINT: prints the bytes of file content that it has read from its source.
fetched() {
    cachefs stats "$1" --json | tr -d ' \n' | grep -o '"fetch"[^}]*' | grep -oP '"bytes":\K\d+'
}

# check_programs MOUNTPOINT SOURCE
check_programs() (
    git init -q "$1/work"
    cd "$1/work"
    echo one >notes
    echo two >>notes
    git add notes
    git -c user.name=check -c user.email=check@localhost commit -qm "Add notes"
    # It saves by writing a new file and renaming it over the old one.
    sed -i s/one/first/ notes
    echo three >>notes
    [[ $(<"$2/work/notes") == $'first\ntwo\nthree' ]] || fail "the edits did not reach the source"
    git -c user.name=check -c user.email=check@localhost commit -qam "Edit notes"
    git gc -q
    git fsck --strict
    [[ -z $(git status --porcelain) ]] || fail "git sees changes"
    cd ..
    rm -rf work
)

step "pjdfstest, fsx and everyday programs over a local directory"
mount_source plain "$WORK/mnt" --allow-other --block-size 16K --cache-size 1M \
    --cache-dir cache --cache-dir-size 3M
check_pjdfstest "$WORK/mnt"
check_fsx "$WORK/mnt" "$OPERATIONS" 1
cmp mnt/fsx-1 plain/fsx-1
check_programs "$WORK/mnt" "$WORK/plain"
unmount "$WORK/mnt"

step "over sshfs, a second read fetches nothing, whatever is renamed and remounted"
port=$(free_port)
server=$(PATH=$PATH:/usr/lib/openssh:/usr/libexec/openssh command -v sftp-server)
background socat "TCP-LISTEN:$port,bind=127.0.0.1,reuseaddr,fork,nodelay" \
    "SYSTEM:exec $server -e -l DEBUG1 2>>$WORK/sftp.log"
wait_until listening "$port"
mount_both() {
    sshfs -o "directport=$port" "127.0.0.1:$WORK/served" sshfs
    mount_source sshfs "$WORK/mnt" --cache-dir cache --cache-dir-size 64M "$@"
}
unmount_both() {
    unmount "$WORK/mnt"
    umount sshfs
}
reads() { grep -c ': read "' sftp.log; }
mkdir -p served/old/inner
head -c 20000001 /dev/urandom >served/old/inner/large
# Of one size and one time, so only their names tell them apart.
echo left >served/left
echo rite >served/right
touch -r served/left served/right
mount_both
diff -r mnt served
mv mnt/old/inner/large mnt/old/inner/moved
mv mnt/old mnt/new
mv mnt/left mnt/spare
mv mnt/right mnt/left
mv mnt/spare mnt/right
unmount_both
before=$(reads)
((before > 0)) || fail "the server's log shows no read"
mount_both
diff -r mnt served
(($(reads) == before && $(fetched mnt) == 0)) || fail "content was fetched again"

step "over sshfs, a replaced file is noticed, and its old reader spoils nothing"
unmount_both
seq 100000 199999 >served/replaced
touch -d yesterday served/replaced
mount_both --cache-size 0
exec 3<mnt/replaced
seq 200000 299999 >served/replacement
mv served/replacement served/replaced
cmp mnt/replaced served/replaced
cat <&3 >/dev/null
exec 3<&-
cmp mnt/replaced served/replaced

step "everyday programs over sshfs"
check_programs "$WORK/mnt" "$WORK/served"
unmount_both
