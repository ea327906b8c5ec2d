#!/usr/bin/env bash
# Working offline and writing later, under outside tools. Its parts run side by side, each in a network
# namespace of its own. Name a part and a source to run that alone. OFFLINE_FULL=1 runs pjdfstest offline
# too, FSX_OPERATIONS makes the fsx runs longer, and CHECKOUT_FILES the git checkout larger.
declare -ra PARTS=("laptop sshfs" "laptop moto" "posix sending" "posix offline")
source "$(dirname "$0")/../parts.sh"
source "$(dirname "$0")/lib.sh"

export GIT_{AUTHOR,COMMITTER}_NAME=check GIT_{AUTHOR,COMMITTER}_EMAIL=check@localhost
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null
declare -r MNT=$WORK/mnt
cd "$WORK"

state() { cachefs stats --json "$MNT" | jq -e ".sources[0].offline | $1" >/dev/null; }

# Each kind of source has: serve, which sets SOURCE; leave and return; and show, which puts the
# source's own files under ./served, until hide.
serve_sshfs() {
    SOURCE=$WORK/sshfs
    mkdir served sshfs
    background socat TCP-LISTEN:2222,bind=127.0.0.1,reuseaddr,fork,nodelay \
        "EXEC:$(PATH=$PATH:/usr/lib/openssh:/usr/libexec/openssh command -v sftp-server)"
    wait_until listening 2222
    return_sshfs
}
return_sshfs() {
    background sshfs -f -o directport=2222 "127.0.0.1:$WORK/served" sshfs
    SSHFS=$!
    wait_until mountpoint -q sshfs
}
leave_sshfs() {
    kill -9 "$SSHFS"
    wait "$SSHFS" 2>/dev/null || true
    umount -l sshfs
}
show_sshfs() { :; }
hide_sshfs() { :; }

serve_moto() {
    SOURCE=s3://bucket/laptop
    background moto_server -H 127.0.0.1 -p 8334 >store.log 2>&1
    return_moto
    wait_until curl -fsS -X PUT "$AWS_ENDPOINT_URL/bucket"
}
# moto would forget its objects, so it is the way there that goes.
return_moto() {
    background socat TCP-LISTEN:8333,bind=127.0.0.1,reuseaddr,fork,nodelay TCP:127.0.0.1:8334,nodelay 2>>store.log
    RELAY=$!
    wait_until listening 8333
}
leave_moto() {
    kill "$RELAY"
    wait "$RELAY" || true
}
show_moto() { mount_source "$SOURCE" "$WORK/served"; }
hide_moto() { unmount "$WORK/served"; }

make_checkout() (
    git init -q --template= checkout
    cd checkout
    mkdir src
    for ((number = 0; number < ${CHECKOUT_FILES:-4}; number++)); do
        echo "int part$number(void) { return $number; }" >"src/part$number.c"
    done
    printf '#include <stdio.h>\nint main(void) { puts("at the desk"); }\n' >main.c
    printf 'hello: main.o src/part0.o src/part1.o\n\tcc -o $@ $^\n' >Makefile
    printf '*.o\nhello\n' >.gitignore
    git add .
    git commit -qm "Say where we are"
)

mount_later() { mount_source "$SOURCE" "$MNT" --cache-dir cache --write-later "$@"; }

crash() {
    kill -9 "${MOUNTER[$MNT]}"
    wait "${MOUNTER[$MNT]}" 2>/dev/null || true
    umount -l "$MNT"
}

part_laptop() {
    "serve_$1"
    make_checkout
    "show_$1"
    cp -r checkout served
    echo "as it was" | tee served/notes.txt >served/unseen
    "hide_$1"

    step "pin a checkout, lose the source, and mount again"
    mount_later
    cachefs pin mnt/checkout mnt/notes.txt
    unmount "$MNT"
    "leave_$1"
    mount_later
    state .away || fail "the source is not shown as away"
    diff -r checkout mnt/checkout
    if cat mnt/unseen 2>refusal; then fail "a file that was never fetched can be read"; fi
    grep -q "Network is down" refusal || fail "$(<refusal)"

    step "edit, build, commit and crash"
    (
        cd mnt/checkout
        vim -es -u NONE --cmd 'set nocompatible' -c '%s/at the desk/on the train/' -c wq main.c
        make -s
        [[ $(./hello) == "on the train" ]] || fail "the build is wrong"
        git mv src/part3.c src/last.c
        git rm -q src/part2.c
        git commit -qam "Move on"
    )
    echo ours >>mnt/notes.txt
    cp -r mnt/checkout expected
    crash
    mount_later
    diff -r expected mnt/checkout
    if cachefs sync mnt 2>refusal; then fail "a sync succeeded while the source was away"; fi
    [[ $1 != sshfs || -z $(ls -A sshfs) ]] || fail "something went into the bare mount point"

    step "the source returns, with someone else's change"
    kill -STOP "${MOUNTER[$MNT]}"
    [[ $1 == sshfs ]] || "return_$1"
    "show_$1"
    echo "theirs, and longer" >served/notes.txt
    "hide_$1"
    kill -CONT "${MOUNTER[$MNT]}"
    [[ $1 != sshfs ]] || "return_$1"
    cachefs sync mnt
    state '.away == null and .unsent_changes == 0 and .conflict_count == 1' || fail "$(cachefs stats mnt)"
    "show_$1"
    git -C served/checkout fsck --strict
    [[ $(git -C served/checkout log -1 --format=%s) == "Move on" ]] || fail "the commit is not at the source"
    diff -r expected served/checkout
    [[ $(<served/notes.txt) == "theirs, and longer" ]] || fail "their version is lost"
    [[ $(cat served/notes.conflict-*.txt) == $'as it was\nours' ]] || fail "our version is lost"
    wait_until diff -r served mnt
    "hide_$1"
    unmount "$MNT"
}

# Otherwise most files would be gone before their turn came.
keep_sending() {
    until [[ -e finished ]]; do
        cachefs sync mnt 2>>sync.log
        sleep 0.5
    done
}

part_posix() {
    SOURCE=$WORK/served
    mkdir served
    mount_later --allow-other --cache-size 2M
    cachefs pin mnt
    if [[ $1 == offline ]]; then
        mv served aside
        if cachefs pin mnt 2>refusal; then fail "a pin succeeded while the source was away"; fi
    else
        background keep_sending
    fi
    local -r sender=$!
    if [[ $1 == sending || ${OFFLINE_FULL:-} ]]; then
        step "pjdfstest"
        check_pjdfstest "$MNT"
    fi
    step "fsx"
    check_fsx "$MNT" "${FSX_OPERATIONS:-500}" 1
    if [[ $1 == offline ]]; then
        state '.away and .sent_changes == 0' || fail "the source was not away"
        mv aside served
    else
        touch finished
        wait "$sender" || fail "$(tail -n 3 sync.log)"
    fi
    cachefs sync mnt
    state '.unsent_changes == 0 and .conflict_count == 0' || fail "$(cachefs stats mnt)"
    cmp mnt/fsx-1 served/fsx-1
    diff <(cd mnt && find . | sort) <(cd served && find . | sort)
    unmount "$MNT"
}

"part_$1" "$2"
