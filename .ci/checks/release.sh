#!/usr/bin/env bash
# The last release beside today's programs: what it stored opens whole, either's clients work with the
# other's servers, and its flags, exit codes, JSON fields and metrics are all still there.
source "$(dirname "$0")/lib.sh"

REPOSITORY=$(realpath "$(dirname "$0")/../..")
RELEASE=$("$REPOSITORY/.ci/build-release" "${JBOD_TOOLS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/jbod-ci}")
declare -r MNT=$WORK/mnt TREE=$WORK/tree KEY=$WORK/key
declare -a SERVERS=()
declare -i PORT SECOND_PORT

# old COMMAND... and new COMMAND...: runs a program, or a function, with that side's programs.
old() { PATH=$RELEASE:$PATH "$@"; }
new() { "$@"; }

serve() {
    start_server "$@"
    SERVERS+=("$!")
}

export_nbd() {
    background jbodadm nbd "$2" --listen "127.0.0.1:$1" 2>>"$WORK/server.log"
    SERVERS+=("$!")
    wait_until listening "$1"
}

# stop_servers SIGNAL: after TERM they must exit with 0.
stop_servers() {
    local pid
    for pid in "${SERVERS[@]}"; do
        kill "-$1" "$pid"
        wait "$pid" 2>/dev/null || [[ $1 == KILL ]]
    done
    SERVERS=()
}

kill_mount() {
    kill -KILL "${MOUNTER[$MNT]}"
    wait "${MOUNTER[$MNT]}" 2>/dev/null || true
    umount -l "$MNT"
}

# bring_up KIND DIRECTORY: starts the servers of a volume that is kept there, and names it in $VOLUME.
bring_up() {
    local -ra geometry=(--disks 4 --disk-size 32M)
    case $1 in
    local) VOLUME=local:$2/a ;;
    jbod) VOLUME=jbod://127.0.0.1:$PORT ;;
    nbd) VOLUME=nbd://127.0.0.1:$SECOND_PORT ;;
    linear | mirror) VOLUME=$1:local:$2/a,jbod://127.0.0.1:$PORT,nbd://127.0.0.1:$SECOND_PORT ;;
    esac
    mkdir -p "$2"
    if [[ $VOLUME == *local:* && ! -d $2/a ]]; then jbodadm create "local:$2/a" --size 128M >/dev/null; fi
    if [[ $VOLUME == *jbod:* ]]; then serve "$PORT" --data "$2/b" "${geometry[@]}"; fi
    if [[ $VOLUME == *nbd:* ]]; then
        [[ -d $2/c ]] || jbodadm create "local:$2/c" --size 128M >/dev/null
        export_nbd "$SECOND_PORT" "local:$2/c"
    fi
}

# Every kind of file and attribute that a volume stores, small files and large directories included.
make_tree() {
    mkdir -p "$TREE/many" "$TREE/empty" "$TREE/a/b/c"
    cp -a "$REPOSITORY/docs" "$TREE"
    head -c 5000000 /dev/urandom >"$TREE/large"
    echo tiny >"$TREE/a/b/c/$(printf 'n%.0s' {1..255})"
    truncate -s 9M "$TREE/sparse"
    echo end >>"$TREE/sparse"
    for name in {1..300}; do echo "$name" >"$TREE/many/$name"; done
    ln "$TREE/large" "$TREE/a/hard link"
    ln -s nowhere "$TREE/dangling"
    ln -s "$(printf 'far/%.0s' {1..500})" "$TREE/long link"
    mkfifo "$TREE/fifo"
    mknod "$TREE/device" c 240 70000
    chown -R 1234:5678 "$TREE/docs"
    chmod 3751 "$TREE/a"
    setfattr -n user.colour -v green "$TREE/docs" "$TREE/large"
    setfattr -n user.long -v "$(printf 'v%.0s' {1..3000})" "$TREE/sparse"
    touch -d '1960-01-01 00:00:00.123456789' "$TREE/large"
}

put_tree() { rsync -aHXS --modify-window=-1 "$TREE/" "$MNT/$1/"; }

check_tree() {
    local differences
    differences=$(rsync -aHXcn --modify-window=-1 --delete --itemize-changes "$TREE/" "$MNT/$1/")
    [[ -z $differences ]] || fail "$1 differs: $differences"
}

# check_volume NAME...: the volume holds the tree under each name, and has no fault.
check_volume() {
    local name
    mount_source "$VOLUME" "$MNT" "${FLAGS[@]}"
    for name; do check_tree "$name"; done
    unmount "$MNT"
    cachefs fsck "$VOLUME" "${FLAGS[@]}" >/dev/null
    jbodadm scrub "$VOLUME" "${FLAGS[@]}" >/dev/null
}

# write_volume NAME
write_volume() {
    mount_source "$VOLUME" "$MNT" "${FLAGS[@]}"
    put_tree "$1"
    unmount "$MNT"
}

# Leaves a journal to replay, an unlinked file that is still open, and writes that no flush covers.
crash_volume() {
    mount_source "$VOLUME" "$MNT"
    put_tree "$1"
    exec 3>"$MNT/unlinked"
    cat "$TREE/large" >&3
    rm "$MNT/unlinked"
    sync "$MNT"
    cp "$TREE/large" "$MNT/unflushed"
    kill_mount
    exec 3>&-
    stop_servers KILL
}

fetched() {
    cachefs stats "$MNT" --json | jq '.sources[0].operations[] | select(.operation == "fetch").bytes'
}

# missing WHAT OLD NEW: fails if a line of OLD is not in NEW.
missing() {
    local lines
    [[ -n $2 ]] || fail "the release has no $1"
    lines=$(comm -23 <(sort -u <<<"$2") <(sort -u <<<"$3"))
    [[ -z $lines ]] || fail "$1 of the release are gone: $lines"
}

flags_of() { "$@" --help | grep -oE '^ +(-[a-zA-Z], )?--[a-z-]+' | grep -oE -- '--?[a-zA-Z][a-z-]*'; }
commands_of() { "$1" --help | awk '/^Commands:/ { on = 1; next } !NF { on = 0 } on && /^  [a-z]/ && $1 != "help" { print $1 }'; }
fields_of() { "$@" --json | jq -r 'paths as $path | [($path[] | strings), (getpath($path) | type)] | join(" ")'; }
# A command has a series only once a client has sent it, and which are sent depends on timing.
metrics_of() {
    curl -sf "http://127.0.0.1:$1/metrics" | sed -E '/^# HELP/d; /^#/!s/ [^ ]*$//; s/(command|result)="[^"]*"/\1/g'
}

# Prints all that scripts can see of a mounted mirror and its server.
observe() {
    local -r metrics=$SECOND_PORT server_metrics=$THIRD_PORT
    VOLUME=mirror:local:$WORK/observed/a,jbod://127.0.0.1:$PORT
    rm -rf "$WORK/observed"
    serve "$PORT" --data "$WORK/observed/b" --disk-size 8M --metrics "127.0.0.1:$server_metrics"
    jbodadm create "$VOLUME" --size 128M >/dev/null
    mount_source "$VOLUME" "$MNT" --metrics "127.0.0.1:$metrics" --cache-dir "$WORK/observed/cache"
    cp "$TREE/large" "$MNT"
    fields_of cachefs stats "$MNT" | sed 's/^/stats /'
    fields_of jbodadm status "$VOLUME" | sed 's/^/status /'
    fields_of jbodadm scrub "$VOLUME" | sed 's/^/scrub /'
    fields_of jbodadm simulate "$REPOSITORY/traces/simple-input" --blocks 8 --policy lru | sed 's/^/simulate /'
    metrics_of "$metrics"
    metrics_of "$server_metrics"
    exit_code cachefs mkfs "$VOLUME"
    unmount "$MNT"
    exit_code cachefs fsck "$VOLUME"
    exit_code cachefs fsck "local:$WORK/observed/none"
    exit_code cachefs fsck --no-such-flag
    exit_code cachefs stats "$MNT"
    exit_code jbodadm status "$VOLUME"
    exit_code jbodadm create "$VOLUME"
    exit_code jbodadm no-such-command
    exit_code tester -w "$TREE/large" --local
    exit_code CachingFileSystem
    stop_servers TERM
    exit_code jbodadm status "$VOLUME"
}

exit_code() {
    local -i code=0
    "$@" >/dev/null 2>&1 || code=$?
    echo "$* exits with $code"
}

make_tree
declare -a FLAGS=()
PORT=$(free_port)
until SECOND_PORT=$(free_port) && THIRD_PORT=$(free_port) &&
    ((PORT != SECOND_PORT && PORT != THIRD_PORT && SECOND_PORT != THIRD_PORT)); do :; done

for kind in local jbod nbd linear mirror; do
    step "$kind: the release stores, stops and crashes; today's programs read it and go on"
    old bring_up "$kind" "$WORK/$kind"
    if [[ $VOLUME == *,* ]]; then old jbodadm create "$VOLUME" >/dev/null; fi
    old write_volume clean
    stop_servers TERM
    cp -a "$WORK/$kind" "$WORK/stopped"
    old bring_up "$kind" "$WORK/$kind"
    old crash_volume crashed

    new bring_up "$kind" "$WORK/$kind"
    new write_volume later
    new check_volume clean crashed later
    stop_servers TERM
    rm -r "${WORK:?}/$kind"
    mv "$WORK/stopped" "$WORK/$kind"
    new bring_up "$kind" "$WORK/$kind"
    new check_volume clean
    stop_servers TERM
done

step "a member that the release left behind catches up"
old bring_up mirror "$WORK/mirror"
old mount_source "$VOLUME" "$MNT"
stop_servers KILL
put_tree degraded
old unmount "$MNT"
new bring_up mirror "$WORK/mirror"
new mount_source "$VOLUME" "$MNT"
is_healthy() { [[ $(jbodadm status "$VOLUME" --json | jq -r .health) == healthy ]]; }
wait_until is_healthy
new unmount "$MNT"
VOLUME=mirror:jbod://127.0.0.1:$PORT FLAGS=(--degraded)
new check_volume clean degraded
stop_servers TERM

step "the release's disk cache is warm for today's programs, after an unmount and after a crash"
for ending in unmount kill_mount; do
    FLAGS=(--cache-dir "$WORK/cache-$ending" --cache-dir-size 64M)
    old mount_source "$TREE" "$MNT" "${FLAGS[@]}"
    cmp "$MNT/large" "$TREE/large"
    is_stored() { (($(old cachefs stats "$MNT" --json | jq '.sources[0].tiers[] | select(.tier == "disk").held_bytes') >= 5000000)); }
    wait_until is_stored
    "$ending" "$MNT"
    new mount_source "$TREE" "$MNT" "${FLAGS[@]}"
    cmp "$MNT/large" "$TREE/large"
    (($(fetched) == 0)) || fail "$(fetched) bytes were fetched again"
    diff -r "$MNT/docs" "$TREE/docs"
    unmount "$MNT"
done

step "the release refuses today's disk cache, and leaves it as it is"
stored=$(cat "$WORK/cache-unmount"/* | cksum)
if old timeout 60 cachefs mount "$TREE" "$MNT" --cache-dir "$WORK/cache-unmount" 2>"$WORK/refusal"; then fail "it was not refused"; fi
grep -q 'format version 2' "$WORK/refusal" || fail "the refusal does not name the version: $(<"$WORK/refusal")"
[[ $(cat "$WORK/cache-unmount"/* | cksum) == "$stored" ]] || fail "the release changed the cache"

step "the release refuses a volume from its first ACL on, and leaves it as it is"
VOLUME=local:$WORK/acl FLAGS=()
jbodadm create "$VOLUME" --size 64M >/dev/null
mount_source "$VOLUME" "$MNT"
cp -a "$TREE/docs" "$MNT"
unmount "$MNT"
old cachefs fsck "$VOLUME" >/dev/null
mount_source "$VOLUME" "$MNT"
setfacl -m u:1000:rw "$MNT/docs"
kill_mount
stored=$(jbodadm export "$VOLUME" - | cksum)
for command in "mount $VOLUME $MNT" "mount $VOLUME $MNT --read-only" "fsck $VOLUME --repair"; do
    read -ra words <<<"$command"
    if old timeout 60 cachefs "${words[@]}" 2>"$WORK/refusal"; then fail "$command was not refused"; fi
    grep -q 'version 3' "$WORK/refusal" || fail "the refusal does not name the version: $(<"$WORK/refusal")"
done
[[ $(jbodadm export "$VOLUME" - | cksum) == "$stored" ]] || fail "the release changed the volume"

step "the release leaves unsent changes alone, even once the disk cache beside them is deleted"
mkdir "$WORK/far"
FLAGS=(--cache-dir "$WORK/cache-unsent" --cache-dir-size 64M)
new mount_source "$WORK/far" "$MNT" "${FLAGS[@]}" --write-later
cachefs pin "$MNT"
mv "$WORK/far" "$WORK/away"
cp "$TREE/large" "$MNT"
unmount "$MNT"
mv "$WORK/away" "$WORK/far"
unsent() { find "$WORK/cache-unsent/write-later" -type f -exec cksum {} + | sort; }
stored=$(unsent)
if old timeout 60 cachefs mount "$WORK/far" "$MNT" "${FLAGS[@]}" 2>"$WORK/refusal"; then fail "it was not refused"; fi
# That is what its refusal advises.
rm "$WORK/cache-unsent"/cachefs.*
old mount_source "$TREE" "$MNT" "${FLAGS[@]}"
cmp "$MNT/large" "$TREE/large"
unmount "$MNT"
[[ $(unsent) == "$stored" ]] || fail "the release changed the unsent changes"
new mount_source "$WORK/far" "$MNT" "${FLAGS[@]}" --write-later
cachefs sync "$MNT"
cmp "$WORK/far/large" "$TREE/large"
unmount "$MNT"

step "the release mounts a volume whose owner died with a client, and leaves its ledger as it is"
VOLUME=local:$WORK/shared FLAGS=()
jbodadm create "$VOLUME" --size 64M >/dev/null
mount_source "$VOLUME" "$MNT" --share "127.0.0.1:$PORT"
mount_source "share://127.0.0.1:$PORT" "$WORK/client"
echo kept >"$WORK/client/file"
sync "$WORK/client/file"
kill_mount
kill -KILL "${MOUNTER[$WORK/client]}"
wait "${MOUNTER[$WORK/client]}" 2>/dev/null || true
umount -l "$WORK/client"
ledger() { python3 -c 'import os, sys; print({n: os.getxattr(sys.argv[1], n) for n in os.listxattr(sys.argv[1])})' "$MNT"; }
old mount_source "$VOLUME" "$MNT"
stored=$(ledger)
[[ $(<"$MNT/file") == kept && $stored == *trusted.jbod.share.*JBODSES* ]] || fail "the file or the ledger is missing: $stored"
touch "$MNT/other"
unmount "$MNT"
mount_source "$VOLUME" "$MNT"
[[ $(ledger) == "$stored" ]] || fail "the release changed the ledger"
unmount "$MNT"

step "the release refuses each kind of a pool's member, and changes none"
new bring_up mirror "$WORK/pool"
IFS=, read -ra MEMBERS <<<"${VOLUME#mirror:}"
jbodadm pool create tank "${MEMBERS[@]}" >/dev/null
VOLUME=pool:tank/home FLAGS=()
mount_source "$VOLUME" "$MNT"
cp "$TREE/large" "$MNT"
unmount "$MNT"
stop_servers TERM
# All but the state, in which each writer's lease is counted.
stored() { cksum "$WORK"/pool/?/{data-*,checksums}; }
before=$(stored)
new bring_up mirror "$WORK/pool"
# refuses COMMAND...: it must fail by itself, which a mount that succeeded would not.
refuses() {
    local -i code=0
    old timeout 60 "$@" >/dev/null 2>"$WORK/refusal" || code=$?
    ((code == 1 || code == 8)) || fail "the release's $* exits with $code: $(<"$WORK/refusal")"
}
for member in "${MEMBERS[@]}"; do
    refuses cachefs mount "$member" "$MNT"
    refuses cachefs mount "mirror:$member" "$MNT" --degraded
    refuses cachefs mkfs "$member" --force
    refuses cachefs fsck "$member" --repair
    refuses jbodadm create "mirror:$member,local:$WORK/other"
    refuses jbodadm import "$member" "$TREE/large"
done
refuses jbodadm nbd "${MEMBERS[0]}" --listen "127.0.0.1:$THIRD_PORT"
stop_servers TERM
[[ $(stored) == "$before" ]] || fail "the release has changed a member"
new bring_up mirror "$WORK/pool"
VOLUME=pool:tank/home
mount_source "$VOLUME" "$MNT"
cmp "$TREE/large" "$MNT/large"
unmount "$MNT"
jbodadm scrub pool:tank >/dev/null
stop_servers TERM

old jbodadm keygen "$KEY" >/dev/null
for sides in "old new" "new old"; do
    read -r client server <<<"$sides"
    step "$client clients on $server servers"
    FLAGS=()
    for kind in jbod nbd; do
        "$server" bring_up "$kind" "$WORK/$kind"
        "$client" write_volume "$client"
        "$client" check_volume clean "$client"
        stop_servers TERM
    done
    VOLUME=jbod://127.0.0.1:$PORT FLAGS=(--key "$KEY")
    "$server" serve "$PORT" --listen 127.0.0.1 --data "$WORK/jbod/b" --key "$KEY"
    "$client" check_volume clean
    stop_servers TERM
    "$server" serve "$PORT"
    "$client" tester -w "$REPOSITORY/traces/linear-input" -s 1024 --server "127.0.0.1:$PORT" 2>/dev/null |
        cmp - "$REPOSITORY/traces/linear-expected-output"
    stop_servers TERM

    step "$client commands ask a running $server mount"
    VOLUME=mirror:local:$WORK/$server-a,local:$WORK/$server-b
    "$server" jbodadm create "$VOLUME" --size 64M >/dev/null
    "$server" mount_source "$VOLUME" "$MNT"
    "$client" cachefs stats "$MNT" >/dev/null
    "$client" wait_until is_healthy
    "$client" jbodadm scrub "$VOLUME" >/dev/null
    "$client" jbodadm replace "$VOLUME" "local:$WORK/$server-b" "local:$WORK/$server-c" >/dev/null
    "$client" cachefs unmount "$MNT"
    wait "${MOUNTER[$MNT]}"
done

step "flags, exit codes, JSON fields and metrics"
for program in jbod_server tester jbodadm cachefs; do
    for command in "" $(old commands_of "$program"); do
        missing "flags of $program $command" "$(old flags_of "$program" ${command:+"$command"})" \
            "$(new flags_of "$program" ${command:+"$command"})"
    done
done
old observe >"$WORK/old.txt"
new observe >"$WORK/new.txt"
missing "fields, metrics or exit codes" "$(<"$WORK/old.txt")" "$(<"$WORK/new.txt")"
