#!/usr/bin/env bash
# Prometheus's own linter accepts both endpoints, and the packaged alert rules pass their tests.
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
    cat "$WORK/page" >>"$WORK/pages"
    step "$(grep -vc '^#' "$WORK/page") samples accepted"
done
grep -q '^cachefs_member_current{.*} 1$' "$WORK/page" || fail "no member is shown"
unmount "$WORK/mnt"

step "the alert rules"
PACKAGING=$(dirname "$0")/../../packaging
declare -r RULES=$PACKAGING/files/usr/share/jbod/alerts.yml
promtool check rules "$RULES"
promtool test rules "$PACKAGING/alerts-test.yml"
jbodadm pool create tank "local:$WORK/pooled" --size 128M >/dev/null
mount_source pool:tank/home "$WORK/mnt" --metrics "127.0.0.1:$MOUNT_METRICS" --snapshots daily=1
curl -sSf --noproxy '*' "http://127.0.0.1:$MOUNT_METRICS/metrics" >>"$WORK/pages"
unmount "$WORK/mnt"
while read -r name; do
    grep -q "^${name}[{ ]" "$WORK/pages" || fail "a rule uses $name, which nothing serves"
done < <(grep 'expr:' "$RULES" | grep -oE '(cachefs|jbod)_[a-z_]+')
while read -r name; do
    grep -q "alertname: $name\$" "$PACKAGING/alerts-test.yml" || fail "$name has no test"
done < <(sed -n 's/.*- alert: //p' "$RULES")
