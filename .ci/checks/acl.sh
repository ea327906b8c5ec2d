#!/usr/bin/env bash
# POSIX ACLs on a plain volume, a pool's and a snapshot, beside ext4. ACL_CALLS and ACL_SEEDS lengthen it.
source "$(dirname "$0")/lib.sh"

declare -r EXT4=$WORK/ext4 MNT=$WORK/mnt
COMPARISON=$(realpath "$(dirname "$0")/acl-compare.py")
same() { python3 "$COMPARISON" compare "$@"; }

truncate -s 64M "$WORK/ext4.img"
mkfs.ext4 -q "$WORK/ext4.img"
mkdir "$EXT4"
mount -o loop "$WORK/ext4.img" "$EXT4"
jbodadm create "local:$WORK/member" --size 256M >/dev/null
jbodadm pool create tank "local:$WORK/member" >/dev/null

for volume in "local:$WORK/plain" pool:tank/home; do
    kind=${volume%%:*}
    mount_source "$volume" "$MNT" --allow-other
    for seed in ${ACL_SEEDS:-${#kind}}; do
        step "$kind: the same calls have the same results as on ext4"
        tree=$EXT4/$kind-$seed
        mkdir -m 777 "$tree" "$MNT/$seed"
        python3 "$COMPARISON" run "$tree" "$MNT/$seed" "$seed" "${ACL_CALLS:-800}"
    done

    step "$kind: rsync, cp and mv keep every list, and a new mount has them"
    rsync -aHAX "$tree/" "$MNT/rsync/"
    rsync -aHAX "$tree/" "$tree-rsync/"
    cp -a "$tree" "$MNT/cp"
    cp -a "$tree" "$EXT4/moved"
    mv "$EXT4/moved" "$MNT/mv"
    unmount "$MNT"
    cachefs fsck "$volume" >/dev/null
    mount_source "$volume" "$MNT" --allow-other
    for copy in "$seed" cp mv; do same "$tree" "$MNT/$copy"; done
    # rsync changes the owning group's entry in a few of these odd lists, on ext4 too.
    same "$tree-rsync" "$MNT/rsync"

    if [[ $kind == pool ]]; then
        step "a snapshot keeps its lists, and they guard it"
        install -m 640 -g 62001 /dev/null "$MNT/secret"
        setfacl -m u:61003:r,g::- "$MNT/secret"
        jbodadm snapshot "$volume@before" >/dev/null
        setfacl -bR "$MNT"
        cp -a "$MNT/.snapshots/before/cp" "$EXT4/restored"
        same "$tree" "$EXT4/restored"
        reads() { setpriv --reuid "$1" --regid "$2" --clear-groups cat "$3" 2>/dev/null; }
        reads 61003 62003 "$MNT/.snapshots/before/secret" || fail "the named user is refused"
        if reads 61001 62001 "$MNT/.snapshots/before/secret"; then fail "the group can read it"; fi
        if reads 61003 62003 "$MNT/secret"; then fail "the list is still in force"; fi
    fi
    unmount "$MNT"
done
