#!/usr/bin/env bash
# Prometheus's own linter accepts both endpoints.
source "$(dirname "$0")/lib.sh"

declare -i PORT SERVER_METRICS MOUNT_METRICS
PORT=$(free_port)
SERVER_METRICS=$(free_port)
start_server "$PORT" --disk-size 4M --metrics "127.0.0.1:$SERVER_METRICS"
declare -r MIRROR=mirror:jbod://127.0.0.1:$PORT,local:$WORK/member
jbodadm create "$MIRROR" --size 64M
MOUNT_METRICS=$(free_port)
mount_source "$MIRROR" "$WORK/mnt" --metrics "127.0.0.1:$MOUNT_METRICS" --cache-dir "$WORK/cache" --cache-dir-size 16M
dd if=/dev/urandom of="$WORK/mnt/file" bs=1M count=2 conv=fsync status=none

for port in "$SERVER_METRICS" "$MOUNT_METRICS"; do
    curl -sSf --noproxy '*' "http://127.0.0.1:$port/metrics" >"$WORK/page"
    promtool check metrics <"$WORK/page"
    step "$(grep -vc '^#' "$WORK/page") samples accepted"
done
grep -q '^cachefs_member_current{.*} 1$' "$WORK/page" || fail "no member is shown"
unmount "$WORK/mnt"
