#!/usr/bin/env bash
# Outside test suites and real programs on the clients of a share, also while its owner is killed.
# SHARE_SCALE=10 makes it ten times as long.
source "$(dirname "$0")/lib.sh"

declare -i PORT
PORT=$(free_port)
declare -ri SCALE=${SHARE_SCALE:-1}
declare -r VOLUME=local:$WORK/volume OWNER=$WORK/owner A=$WORK/a B=$WORK/b KEY=$WORK/key
export GIT_CONFIG_GLOBAL=$WORK/gitconfig
printf '[user]\nname = check\nemail = check@example.org\n[init]\ndefaultBranch = main\n' >"$GIT_CONFIG_GLOBAL"

start_owner() {
    mount_source "$VOLUME" "$OWNER" --share "127.0.0.1:$PORT" --key "$KEY"
}

kill_owner() {
    kill -9 "${MOUNTER[$OWNER]}"
    wait "${MOUNTER[$OWNER]}" 2>/dev/null || true
    umount -l "$OWNER"
}

# Each of these does one piece of work on a mount, given the client's name and a number.
append() { echo "$2 $3" >>"$1/log"; }

claim() {
    if (set -o noclobber && : >"$1/claims/$3") 2>/dev/null; then echo "$3" >>"$WORK/created-$2"; fi
    if mv "$1/tickets/$3" "$1/tickets/$3-$2" 2>/dev/null; then echo "$3" >>"$WORK/renamed-$2"; fi
}

insert() {
    sqlite3 -bail -cmd '.timeout 100000' "$1/db" \
        "BEGIN IMMEDIATE; UPDATE total SET n = n + 1; INSERT INTO t VALUES ('$2 $3', randomblob(3000)); COMMIT;"
}

push() {
    local -r clone=$WORK/clone-$2
    local -i tries=0
    echo "$3" >"$clone/$2-$3"
    git -C "$clone" add .
    git -C "$clone" commit -qm "$2 $3"
    until git -C "$clone" push -q "$1/repository" main 2>"$WORK/push-$2.log"; do
        # Only losing the race for the branch is a reason to try again.
        grep -qE 'fetch first|non-fast-forward|cannot lock ref|incorrect old value' "$WORK/push-$2.log" || fail "$(<"$WORK/push-$2.log")"
        ((++tries < 1000)) || fail "$(<"$WORK/push-$2.log")"
        git -C "$clone" pull -q --rebase "$1/repository" main
    done
}

# repeat WORK MOUNTPOINT NAME: until it is told to stop. It keeps the count in a file.
repeat() {
    local -i number=0
    until [[ -e $WORK/stop ]]; do
        "$1" "$2" "$3" "$((++number))"
        echo >>"$WORK/done-$1-$3"
    done
}

count() { cat "$WORK/done-$1"-* | wc -l; }

# has_done WORK COUNT
has_done() { (($(count "$1") >= $2)); }

step "the manual's walk-through runs as printed"
REPOSITORY=$(realpath "$(dirname "$0")/../..")
mkdir "$WORK/manual"
"$REPOSITORY/packaging/readme-examples" "$REPOSITORY/docs/sharing.md" >"$WORK/steps.sh"
# A person sees that the servers listen before typing the next line.
# shellcheck disable=SC2016
sed -i '1i ip link set lo up
/^jbodadm pool create/i until [ "$(ss -Hltn | wc -l)" = 3 ]; do sleep 0.05; done' "$WORK/steps.sh"
(cd "$WORK/manual" && unshare --mount --net --pid --fork --kill-child --mount-proc bash -e ../steps.sh) >"$WORK/manual.log" 2>&1 ||
    fail "$(<"$WORK/manual.log")"
grep -qx hello "$WORK/manual.log" || fail "$(<"$WORK/manual.log")"

jbodadm keygen "$KEY" 2>/dev/null
start_owner
for client in "$A" "$B"; do
    mount_source "share://127.0.0.1:$PORT" "$client" --key "$KEY" --allow-other --cache-size 2M --timeout 100s
done

step "pjdfstest"
check_pjdfstest "$A"

step "fsx, with a cache smaller than its file"
check_fsx "$A" $((300 * SCALE)) 1
cmp "$A/fsx-1" "$B/fsx-1"

step "two clients append, race for names, update a database and push, while the owner is killed"
mkdir "$A/claims" "$A/tickets"
declare -ri TICKETS=$((100 * SCALE))
(cd "$A/tickets" && seq "$TICKETS" | xargs touch)
sqlite3 "$A/db" 'CREATE TABLE t(name UNIQUE, v); CREATE TABLE total(n); INSERT INTO total VALUES (0);'
git init -q --bare "$A/repository"
git init -q "$WORK/clone-a"
git -C "$WORK/clone-a" commit -q --allow-empty -m start
git -C "$WORK/clone-a" push -q "$A/repository" main
git clone -q --no-local "$B/repository" "$WORK/clone-b"
declare -a workers=()
for name in a b; do
    touch "$WORK/"{created,renamed}"-$name"
    for work in append claim insert push; do
        touch "$WORK/done-$work-$name"
        background repeat "$work" "$WORK/$name" "$name"
        workers+=($!)
    done
done
for ((kills = 0; ; kills++)); do
    for work in append claim insert push; do wait_until has_done "$work" $(($(count "$work") + 2)); done
    ((kills < SCALE)) || break
    kill_owner
    start_owner
done
touch "$WORK/stop"
for worker in "${workers[@]}"; do wait "$worker"; done
for client in "$A" "$B"; do unmount "$client"; done
unmount "$OWNER"
cachefs fsck "$VOLUME"

step "all of it is there: $(count append) lines, $(count claim) races, $(count insert) rows and $(count push) pushes, after $kills kills"
mount_source "$VOLUME" "$OWNER"
for name in a b; do
    cmp <(sed -n "s/^$name //p" "$OWNER/log") <(seq "$(wc -l <"$WORK/done-append-$name")") || fail "the appends of $name"
done
declare -i races
races=$(wc -l "$WORK"/done-claim-* | sort -n | awk 'NR == 2 { print $1 }')
cmp <(sort -n "$WORK"/created-*) <(seq "$races") || fail "O_EXCL had no winner, or two"
cmp <(sort -n "$WORK"/renamed-*) <(seq $((races < TICKETS ? races : TICKETS))) || fail "a rename had no winner, or two"
(($(find "$OWNER/claims" "$OWNER/tickets" -type f | wc -l) == races + TICKETS)) || fail "names are lost"
[[ $(sqlite3 "$OWNER/db" 'PRAGMA integrity_check; SELECT count(*), (SELECT n FROM total) FROM t;') == $'ok\n'"$(count insert)|$(count insert)" ]] || fail "sqlite"
git -C "$OWNER/repository" fsck --full --no-progress --no-dangling
(($(git -C "$OWNER/repository" ls-tree main | wc -l) == $(count push))) || fail "pushes are lost"
unmount "$OWNER"
