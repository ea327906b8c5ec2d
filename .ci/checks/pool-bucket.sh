#!/usr/bin/env bash
# A pool in a bucket, on moto and on SeaweedFS. Most of it is waiting, so its parts run side by side,
# each in a network namespace of its own. Name a part and a store to run that alone.
declare -ra PARTS=("posix seaweedfs" "posix moto" "outage seaweedfs" "takeover moto")
source "$(dirname "$0")/../parts.sh"
source "$(dirname "$0")/lib.sh"

export JBOD_CONFIG_DIR=$WORK/pools
declare -r MNT=$WORK/mnt

s3() { curl -fsS --aws-sigv4 aws:amz:us-east-1:s3 -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
    -H "x-amz-content-sha256: UNSIGNED-PAYLOAD" "${@:2}" "$AWS_ENDPOINT_URL/$1"; }

has_bucket() { s3 bucket -X PUT || true; s3 bucket/ready -X PUT -d ready; }

start_moto() { background moto_server -H 127.0.0.1 -p 8333 >"$WORK/store.log" 2>&1; }

start_seaweedfs() {
    mkdir "$WORK/store"
    # It names sockets in /tmp after these ports, which no namespace keeps apart.
    local -ri base=$((20000 + $$ % 2500 * 4))
    background weed server -dir="$WORK/store" -ip=127.0.0.1 -master.telemetry=false -master.peers=none \
        -master.volumeSizeLimitMB=1024 -volume.max=32 -volume.minFreeSpace=0 -s3 -s3.port.iceberg=0 \
        -master.port.grpc=$base -volume.port.grpc=$((base + 1)) -filer.port.grpc=$((base + 2)) -s3.port.grpc=$((base + 3)) \
        -filer.localSocket="$WORK/filer.sock" -s3.localSocket="$WORK/s3.sock" >"$WORK/store.log" 2>&1
}

requests() { cachefs stats --json "$MNT" | jq -e '.sources[0].volume.requests | .get + .put + .list + .delete'; }

part_posix() {
    mount_source pool:far/home "$MNT" --allow-other
    step "2,000 small files"
    mkdir "$WORK/tree"
    head -c 4500000 /dev/urandom | base64 -w 0 | split -b 3000 -a 3 - "$WORK/tree/"
    local -i before made took
    before=$(requests) took=$SECONDS
    tar -C "$WORK" -cf - tree | tar -C "$MNT" -xf -
    sync "$MNT/tree"
    # The counts may be a second old. The next ones are not from before the sync.
    wait_until is_counted "$(requests)"
    made=$(($(requests) - before))
    took=$((SECONDS - took))
    echo "$made requests in $took s"
    # The lease and the periodic commit go by the clock, so a crawling machine makes more.
    ((made < 100 || made < 2 * took)) || fail "too many requests"

    if [[ $STORE == seaweedfs ]]; then
        step "pjdfstest"
        mkdir "$MNT/suite"
        check_pjdfstest "$MNT/suite"
    else
        step "fsx, with a cache smaller than its file"
        unmount "$MNT"
        mount_source pool:far/home "$MNT" --cache-size 2M
        check_fsx "$MNT" "${FSX_OPERATIONS:-1000}" 1
    fi
    unmount "$MNT"
    cachefs fsck pool:far/home
    mount_source pool:far/home "$MNT"
    diff -r "$WORK/tree" "$MNT/tree"
    local name=confidential-name content
    content=$(head -c 24 "$WORK/tree/aaa")
    touch "$MNT/$name"
    unmount "$MNT"

    step "no name and no content can be found in the bucket"
    whole_bucket >"$WORK/objects"
    (($(stat -c %s "$WORK/objects") > 4500000)) || fail "the objects are too few to hold the files"
    if grep -qaF -e "$name" -e "$content" "$WORK/objects"; then fail "it holds plain text"; fi
}

# Prints the listing, and then every object.
whole_bucket() {
    local key
    s3 bucket | tee "$WORK/listing"
    grep -oP '(?<=<Key>)[^<]+' "$WORK/listing" | while read -r key; do s3 "bucket/$key"; done
}

is_counted() { (($(requests) > $1)); }

# The outage is a relay's, since a store that starts again takes a while to serve.
relay() { exec setsid socat TCP-LISTEN:8334,bind=127.0.0.1,reuseaddr,fork TCP:127.0.0.1:8333; }

part_outage() {
    step "an outage of 20 s only delays a write and a read"
    head -c 3M /dev/urandom >"$WORK/data"
    background relay
    local -ri first=$!
    export AWS_ENDPOINT_URL=http://127.0.0.1:8334
    wait_until listening 8334
    mount_source pool:far/home "$MNT"
    cp "$WORK/data" "$MNT/old"
    unmount "$MNT"
    mount_source pool:far/home "$MNT"
    kill -9 -- "-$first"
    background dd if="$WORK/data" of="$MNT/new" bs=1M conv=fsync status=none
    local -ri writer=$!
    background cmp "$WORK/data" "$MNT/old"
    local -ri reader=$!
    sleep 20
    kill -0 "$writer" || fail "fsync did not wait for the store"
    background relay
    wait "$writer"
    wait "$reader"
    unmount "$MNT"
    mount_source pool:far/home "$MNT"
    cmp "$WORK/data" "$MNT/new"
    unmount "$MNT"
}

# elsewhere SCRIPT: runs it with other processes, sockets and pools, and only the store in common.
elsewhere() {
    JBOD_CONFIG_DIR=$WORK/other-pools unshare --net --uts --pid --kill-child --mount-proc bash -ec "
        hostname elsewhere
        ip link set lo up
        socat TCP-LISTEN:8333,bind=127.0.0.1,fork UNIX:$WORK/bridge &
        until (exec 3<>/dev/tcp/127.0.0.1/8333) 2>/dev/null; do sleep 0.05; done
        $1"
}

part_takeover() {
    background socat UNIX-LISTEN:"$WORK/bridge",fork TCP:127.0.0.1:8333
    head -c 3M /dev/urandom >"$WORK/data"
    mount_source pool:far/home "$MNT"
    step "another machine is refused by name"
    local -r attach="jbodadm pool attach far s3://bucket/pool --passphrase-file $WORK/secret"
    if elsewhere "$attach; jbodadm create pool:far/other" 2>"$WORK/refusal"; then fail "it got in"; fi
    grep "already has a writer (cachefs .* on $(hostname))" "$WORK/refusal" || fail "$(cat "$WORK/refusal")"

    step "after kill -9, it has every fsynced byte"
    dd if="$WORK/data" of="$MNT/data" bs=1M conv=fsync status=none
    kill -9 "${MOUNTER[$MNT]}"
    umount -l "$MNT"
    rm -rf "$WORK/other-pools"
    elsewhere "$attach
        cachefs mount pool:far/home $MNT &
        until mountpoint -q $MNT; do kill -0 \$!; sleep 0.1; done
        cmp $WORK/data $MNT/data
        umount $MNT
        wait \$!"
}

declare -r STORE=$2
"start_$STORE"
wait_until has_bucket
echo "open sesame" >"$WORK/secret"
jbodadm pool create far s3://bucket/pool --passphrase-file "$WORK/secret"
"part_$1"
