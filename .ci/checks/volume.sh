#!/usr/bin/env bash
# Outside test suites and real programs on a mounted volume. FSX_OPERATIONS and FSX_SEEDS lengthen it.
source "$(dirname "$0")/lib.sh"

declare -i PORT
PORT=$(free_port)
declare -r VOLUME=jbod://127.0.0.1:$PORT MNT=$WORK/mnt
REPOSITORY=$(realpath "$(dirname "$0")/../..")
start_server "$PORT" --data "$WORK/disks" --disks 16 --disk-size 256M

step "pjdfstest"
mount_source "$VOLUME" "$MNT" --allow-other
check_pjdfstest "$MNT"
unmount "$MNT"

step "fsx, with a cache smaller than its file"
mount_source "$VOLUME" "$MNT" --cache-size 2M
for seed in ${FSX_SEEDS:-1}; do check_fsx "$MNT" "${FSX_OPERATIONS:-10000}" "$seed"; done
unmount "$MNT"
mount_source "$VOLUME" "$MNT" --cache-size 2M --write-back
check_fsx "$MNT" "${FSX_OPERATIONS:-5000}" 100
unmount "$MNT"

mount_source "$VOLUME" "$MNT"
step "git"
git clone -q --no-local "$REPOSITORY" "$MNT/clone"
git -C "$MNT/clone" gc -q --aggressive

step "sqlite in WAL mode, with two writers"
sqlite3 "$MNT/db" 'PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, v BLOB); CREATE INDEX i ON t(v);' >/dev/null
insert_rows() {
    for _ in $(seq 300); do echo 'INSERT INTO t(v) VALUES (randomblob(3000));'; done |
        sqlite3 -bail -cmd '.timeout 60000' "$MNT/db"
}
background insert_rows
insert_rows
wait $!

step "rsync"
mkdir "$WORK/tree"
cp -a "$REPOSITORY/docs" "$REPOSITORY/traces" "$WORK/tree"
ln "$WORK/tree/traces/simple-input" "$WORK/tree/hard link"
ln -s nowhere "$WORK/tree/dangling"
mkfifo "$WORK/tree/fifo"
chown -R 1234:5678 "$WORK/tree/docs"
setfattr -n user.colour -v green "$WORK/tree/docs" "$WORK/tree/hard link"
rsync -aHX "$WORK/tree/" "$MNT/tree/"

step "cargo"
cargo new -q --vcs none "$MNT/hello"
(cd "$MNT/hello" && cargo build -q --offline --target-dir target)

step "all of it is there after a remount"
unmount "$MNT"
cachefs fsck "$VOLUME"
mount_source "$VOLUME" "$MNT"
git -C "$MNT/clone" fsck --full --no-progress
[[ -z $(git -C "$MNT/clone" status --porcelain) ]] || fail "git sees changes"
[[ $(sqlite3 "$MNT/db" 'PRAGMA integrity_check; SELECT count(*) FROM t;') == $'ok\n600' ]] || fail "sqlite"
[[ -z $(rsync -aHXc --itemize-changes "$WORK/tree/" "$MNT/tree/") ]] || fail "rsync copied again"
[[ $("$MNT/hello/target/debug/hello") == "Hello, world!" ]] || fail "the built program"
unmount "$MNT"

step "a full disk under the server fails the write and harms nothing"
mkdir "$WORK/small"
mount -t tmpfs -o size=24M tmpfs "$WORK/small"
head -c 8M /dev/zero >"$WORK/small/ballast"
head -c 4M /dev/urandom >"$WORK/precious"
PORT=$(free_port)
start_server "$PORT" --data "$WORK/small/disks" --disks 16 --disk-size 256M
mount_source "jbod://127.0.0.1:$PORT" "$MNT"
dd if="$WORK/precious" of="$MNT/precious" bs=1M conv=fsync status=none
if LC_ALL=C dd if=/dev/urandom of="$MNT/large" bs=1M count=64 conv=fsync 2>"$WORK/dd.log"; then fail "it fit"; fi
grep -q 'No space left' "$WORK/dd.log" || fail "$(cat "$WORK/dd.log")"
rm "$WORK/small/ballast" "$MNT/large"
dd if="$WORK/precious" of="$MNT/second" bs=1M conv=fsync status=none
unmount "$MNT"
cachefs fsck "jbod://127.0.0.1:$PORT"
mount_source "jbod://127.0.0.1:$PORT" "$MNT"
cmp "$WORK/precious" "$MNT/precious"
cmp "$WORK/precious" "$MNT/second"
unmount "$MNT"
