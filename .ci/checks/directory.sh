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

step "over sshfs, a write through one hard link shows through the other"
mount_both
echo "line 0" >mnt/link-a
ln mnt/link-a mnt/link-b
for line in 1 2 3 4 5; do
    cat mnt/link-b >/dev/null
    echo "line $line" 1<>mnt/link-a
    [[ $(<mnt/link-b) == "line $line" ]] || fail "the other link is stale"
done
echo "line 6" 1<>mnt/link-a
unmount_both
mount_both
[[ $(<mnt/link-b) == "line 6" ]] || fail "the other link is stale after a remount"
unmount_both

step "sshfs may come later, die, go away, and come back as the same tree or another"
mkdir -p served/{one,two,three}/top
for tree in one two three; do
    printf %-9s "$tree" >"served/$tree/top/name"
    touch -d 2020-01-01 "served/$tree/top/name"
done
mount_tree() {
    background sshfs -f -o "directport=$port" "127.0.0.1:$WORK/served/$1" sshfs
    wait_until mountpoint -q sshfs
}
shows() { [[ $(<mnt/name) == "$1"* ]] || fail "the mount does not show tree $1"; }
mkdir sshfs/top
mount_source sshfs/top "$WORK/mnt" --cache-dir cache --cache-dir-size 64M
mount_tree one
echo kept | dd of=mnt/written conv=fsync status=none
[[ $(<served/one/top/written) == kept ]] || fail "the write did not reach sshfs"
shows one
kill -9 $!
wait_until umount sshfs
if touch mnt/lost 2>/dev/null; then fail "a write went into the bare mount point"; fi
mount_tree one
before=$(fetched mnt)
shows one
(($(fetched mnt) == before)) || fail "content was fetched again"
wait_until umount sshfs
mount_tree ""
mv sshfs/two/top sshfs/top
shows two
mv sshfs/top sshfs/two/top
mv sshfs/three/top sshfs/top
shows three
wait_until umount sshfs
unmount "$WORK/mnt"
rmdir sshfs/top

# traced STRACE_FLAG...: attaches to the mount's program until `untrace`.
traced() {
    rm -f strace.log
    background strace -f -o trace "$@" -p "${MOUNTER[$WORK/mnt]}" 2>strace.log
    wait_until grep -q attached strace.log
}
untrace() {
    kill $!
    wait $! || true
}

step "a call costs as many system calls 500 directories down as at the top"
deep=$(printf 'd/%.0s' {1..500})
mkdir -p "plain/$deep"
mount_source plain "$WORK/mnt" --attr-ttl 0
system_calls() (
    exec 3<"mnt/$1"
    traced -e trace=%file,%stat,close
    for name in {1..20}; do : >"/dev/fd/3/$name" && rm "/dev/fd/3/$name"; done
    untrace
    wc -l <trace
)
(($(system_calls "$deep") < 2 * $(system_calls d))) || fail "a deep call costs more"
unmount "$WORK/mnt"

step "one failed write to the cache disk costs nothing, and a run of them only what it held"
head -c 8000000 /dev/urandom >plain/large
is_cached() {
    local -ri before=$(fetched mnt)
    cmp mnt/large plain/large && (($(fetched mnt) == before))
}
for failures in 1 2 1..9; do
    mount_source plain "$WORK/mnt" --cache-size 1M --cache-dir "cache-$failures"
    traced -e trace=pwrite64 -e "inject=pwrite64:error=EIO:when=$failures"
    cmp mnt/large plain/large
    wait_until grep -q INJECTED trace
    if [[ $failures != *..* ]]; then
        is_cached || fail "one failed write cost fetches"
    fi
    wait_until is_cached
    untrace
    unmount "$WORK/mnt"
done
