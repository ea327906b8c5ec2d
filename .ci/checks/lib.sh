# What the checks share. Source it first: it gives a scratch folder, puts our programs on PATH,
# and on exit ends what `background` started and unmounts what is mounted under the folder.
# shellcheck shell=bash
set -euo pipefail

: "${JBOD_BIN_DIR:?name the folder that holds the built programs}"
PATH="$(realpath "$JBOD_BIN_DIR"):$PATH"
WORK=$(mktemp -d)
readonly WORK
chmod 755 "$WORK"
export JBOD_CONFIG_DIR=$WORK/config
mkdir "$JBOD_CONFIG_DIR"
declare -a STARTED=()
declare -A MOUNTER=()

clean_up() {
    local -i status=$?
    local pid point
    cd /
    while read -r point; do
        umount -l "$point" || true
    done < <(awk -v under="$WORK/" 'index($2, under) == 1 { print $2 }' /proc/self/mounts | tac)
    for pid in $(jobs -p); do
        if [[ " ${STARTED[*]} " == *" $pid "* ]]; then kill -9 "$pid" 2>/dev/null || true; fi
    done
    wait 2>/dev/null || true
    rm -rf --one-file-system "$WORK"
    exit "$status"
}
trap clean_up EXIT

step() { echo "--- $*"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# background COMMAND...: starts it, and leaves its process id in $!.
background() {
    "$@" &
    STARTED+=("$!")
}

# wait_until COMMAND...: waits up to a minute for it to succeed.
wait_until() {
    local -i deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.05
    done
}

# listening PORT: whether something accepts connections on that loopback port.
listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# free_port: prints an unused loopback port, below the range that outgoing connections take.
free_port() {
    local -i port
    while port=$((20000 + RANDOM % 10000)) && listening "$port"; do :; done
    echo "$port"
}

# start_server PORT FLAG...: leaves the server's process id in $!.
start_server() {
    background jbod_server -p "$@" 2>>"$WORK/server.log"
    wait_until listening "$1"
}

# mount_source SOURCE MOUNTPOINT FLAG...: leaves the program's process id in $!.
mount_source() {
    background cachefs mount "$@"
    MOUNTER[$2]=$!
    wait_until mountpoint -q "$2"
}

# unmount MOUNTPOINT: also requires its program to exit with 0.
unmount() {
    umount "$1"
    wait "${MOUNTER[$1]}"
}

# check_pjdfstest DIRECTORY: requires every case that passes on ext4, but for link_count_max, which
# skips itself on any FUSE mount because the C library knows no link limit for those.
check_pjdfstest() {
    local -r report=$WORK/pjdfstest.txt
    (cd "$1" && pjdfstest -c "${JBOD_REFERENCE_DIR:?}/pjdfstest.toml" -p "$1") >"$report" 2>&1 || true
    tail -n 1 "$report"
    # The 14 enametoolong_path cases fail inside some builds of the suite, on ext4 too.
    if (($(grep -v enametoolong_path "$report" | grep -c ' ok$') != 368)); then
        grep -A2 FAILED "$report" | head -n 150 || true
        fail "pjdfstest on $1"
    fi
}

# check_fsx DIRECTORY OPERATIONS SEED: on a file of up to 8 MiB, with every operation that Linux has.
check_fsx() {
    cat >"$WORK/fsx.toml" <<'END'
flen = 8388608
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 1
truncate = 2
fsync = 0.2
fdatasync = 0.2
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 5
copy_file_range = 1
END
    fsx -f "$WORK/fsx.toml" -N "$2" -S "$3" -P "$WORK" "$1/fsx-$3"
}
