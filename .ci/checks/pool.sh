#!/usr/bin/env bash
# Outside test suites and SQLite on a volume of an encrypted 2+1 pool. FSX_OPERATIONS, FSX_SEEDS and
# SNAPSHOTS lengthen it.
source "$(dirname "$0")/lib.sh"

declare -i PORT METRICS
PORT=$(free_port)
declare -r VOLUME=pool:tank/home MNT=$WORK/mnt
start_server "$PORT" --data "$WORK/disks" --disks 4 --disk-size 256M
echo "correct horse" >"$WORK/passphrase"
jbodadm pool create tank "jbod://127.0.0.1:$PORT" "local:$WORK/a" "local:$WORK/b" --passphrase-file "$WORK/passphrase"

step "pjdfstest"
METRICS=$(free_port)
mount_source "$VOLUME" "$MNT" --allow-other --cache-size 2M --snapshots yearly=1 --metrics "127.0.0.1:$METRICS"
check_pjdfstest "$MNT"

step "fsx, with a cache smaller than its file"
for seed in ${FSX_SEEDS:-1}; do check_fsx "$MNT" "${FSX_OPERATIONS:-3000}" "$seed"; done

step "snapshots under SQLite, with a WAL and with a rollback journal"
# Each transaction adds a row and counts it in another table, so half of one would show.
keep_inserting() {
    until [[ -e $WORK/enough ]]; do
        for _ in {1..10}; do
            echo 'BEGIN; INSERT INTO t(v) VALUES (randomblob(3000)); UPDATE n SET n = n + 1; COMMIT;'
        done | sqlite3 -bail -cmd "PRAGMA synchronous=$2" "$MNT/db/$1"
        echo >>"$WORK/$1.batches"
    done
}
batches() { wc -l <"$WORK/$1.batches"; }
has_batches() { (($(batches "$1") > $2)); }
declare -a WRITERS=()
declare -A COMMITTED=()
mkdir "$MNT/db"
# The first does not sync its commits, and so relies on the snapshot to hold every write that had returned.
for database in wal:NORMAL delete:FULL; do
    mode=${database%:*}
    sqlite3 "$MNT/db/$mode" "PRAGMA journal_mode=$mode; CREATE TABLE t(id INTEGER PRIMARY KEY, v BLOB);
        CREATE INDEX i ON t(v); CREATE TABLE n(n); INSERT INTO n VALUES (0);" >/dev/null
    : >"$WORK/$mode.batches"
    background keep_inserting "$mode" "${database#*:}"
    WRITERS+=("$!")
done
for number in $(seq "${SNAPSHOTS:-5}"); do
    for mode in wal delete; do
        wait_until has_batches "$mode" "${COMMITTED[$mode$((number - 1))]:-0}"
        COMMITTED[$mode$number]=$(batches "$mode")
    done
    jbodadm snapshot "$VOLUME@$number" >/dev/null
done
touch "$WORK/enough"
for writer in "${WRITERS[@]}"; do wait "$writer"; done
for number in $(seq "${SNAPSHOTS:-5}"); do
    cachefs fsck "$VOLUME@$number" >/dev/null
    # SQLite has to write in order to recover, as after a crash.
    cp -r "$MNT/.snapshots/$number/db" "$WORK/db"
    for mode in wal delete; do
        found=$(sqlite3 "$WORK/db/$mode" "PRAGMA integrity_check;
            SELECT n = (SELECT count(*) FROM t), n >= 10 * ${COMMITTED[$mode$number]} FROM n;")
        [[ $found == $'ok\n1|1' ]] || fail "snapshot $number of $mode: $found"
    done
    rm -r "$WORK/db"
done

step "the metrics"
curl -sSf --noproxy '*' "http://127.0.0.1:$METRICS/metrics" >"$WORK/page"
promtool check metrics <"$WORK/page"
for line in 'volume_healthy{.*} 1$' 'pool_free_bytes{.*} [1-9]' 'schedule_failures_total{.*} 0$'; do
    grep -q "^cachefs_$line" "$WORK/page" || fail "no metric is like $line"
done

unmount "$MNT"
cachefs fsck "$VOLUME"
jbodadm scrub pool:tank
