#!/usr/bin/env bash
# The volume plug-in under the real Docker daemon. The check starts one of its own, in namespaces of
# its own: a daemon never forgets a plug-in, and ever after waits for it at each unknown volume.
if [[ -z ${IN_NAMESPACES:-} ]]; then
    IN_NAMESPACES=yes exec unshare --mount --net --pid --fork --kill-child --mount-proc bash "$0"
fi
source "$(dirname "$0")/lib.sh"

declare -r SOCKET=/run/docker/plugins/jbod.sock MOUNTS=/run/jbod-docker/tank/mounts
declare -i PLUGIN
export DOCKER_HOST=unix://$WORK/docker.sock DOCKER_CONFIG=$WORK/client
PATH=$PATH:/usr/sbin:/sbin
mount -t tmpfs tmpfs /run

call() { curl -sS --noproxy '*' --unix-socket "$SOCKET" -d "$2" "http://localhost/$1"; }
start_plugin() {
    background cachefs docker-plugin pool:tank --timeout 5m -- --cache-size 8M --snapshots yearly=1 2>>"$WORK/plugin.log"
    PLUGIN=$!
    wait_until call Plugin.Activate ''
}
# inside VOLUME SCRIPT FLAG...
inside() { docker run --rm --network none -v "$1:/data" "${@:3}" shell sh -ec "$2"; }
is_mounted() { grep -q " $MOUNTS/$1 " /proc/self/mounts; }
# refused WORDS COMMAND...
refused() {
    if "${@:2}" >/dev/null 2>"$WORK/refusal"; then fail "${*:2} was not refused"; fi
    grep -qF -- "$1" "$WORK/refusal" || fail "${*:2}: $(<"$WORK/refusal")"
}

echo '{}' >"$WORK/daemon.json"
background dockerd --config-file "$WORK/daemon.json" --host "$DOCKER_HOST" --data-root "$WORK/docker" \
    --storage-driver vfs --exec-opt native.cgroupdriver=cgroupfs --bridge none --iptables=false 2>"$WORK/dockerd.log"
DAEMON=$!
mkdir -p "$WORK/image/bin"
for program in sh cat dd seq sleep; do
    cp "/bin/$program" "$WORK/image/bin"
    ldd "/bin/$program" | grep -o '/[^ ]*' | xargs cp --parents --dereference --target-directory "$WORK/image"
done
jbodadm pool create tank "local:$WORK/member" --size 512M >/dev/null
cachefs mkfs pool:tank/home >/dev/null
start_plugin
wait_until docker version
tar -cC "$WORK/image" . | docker import - shell >/dev/null

step "mistakes"
refused "is taken" cachefs docker-plugin pool:tank
refused "whole pool" cachefs docker-plugin pool:tank/home
refused "--cache-dir" cachefs docker-plugin pool:tank -- --cache-dir "$WORK/cache"
refused "after --" cachefs docker-plugin pool:tank -- --cache-size much
refused "size=SIZE" docker volume create -d jbod bad -o colour=red
refused "NAME@SNAPSHOT" docker volume create -d jbod bad -o from=home
refused "no snapshot" docker volume create -d jbod bad -o from=home@never
refused "bytes" docker volume create -d jbod bad -o size=4K
refused "exists already" docker volume create -d jbod home -o size=1G
call VolumeDriver.Mount '{"Name": "../x", "ID": "1"}' | grep -q 'a name has' || fail "a path passed for a name"
call VolumeDriver.Get '{' | grep -q 'not the JSON' || fail "half a request passed"
if jbodadm list pool:tank | grep /bad; then fail "a refusal left a volume"; fi

step "a volume, its size, and a clone"
docker volume create -d jbod data >/dev/null
docker volume create -d jbod small -o size=4M >/dev/null
[[ $(docker volume ls -q | xargs) == "data small" ]] || fail "Docker lists $(docker volume ls -q)"
refused "No space left" inside small 'dd if=/dev/urandom of=/data/large bs=1M count=8'
inside data 'echo first >/data/file'
jbodadm snapshot pool:tank/data@one >/dev/null
docker volume create -d jbod trial -o from=data@one >/dev/null
[[ $(inside trial 'cat /data/file; echo changed >/data/file') == first ]] || fail "the clone"

step "while the pool cannot be opened, a container gets no empty volume in the place of its own"
mv "$WORK/member" "$WORK/away"
refused "$WORK/member" inside data true
mv "$WORK/away" "$WORK/member"
[[ $(docker volume ls --format '{{.Driver}}' | sort -u) == jbod ]] || fail "$(docker volume ls)"

step "two containers share a volume, and go on while the plug-in is stopped and killed"
for name in one two; do
    # shellcheck disable=SC2016
    docker run --detach --name "$name" --network none -v data:/data shell sh -ec \
        'exec >"/data/$0"; n=0; until [ -e "/data/stop-$0" ]; do echo $((n += 1)); sleep 0.02; done; exit $((n == 0))' "$name" >/dev/null
done
has_more() { (($(wc -l <"$MOUNTS/data/$1") > $2)); }
goes_on() { wait_until has_more "$1" "$(wc -l <"$MOUNTS/data/$1")"; }
wait_until test -e "$MOUNTS/data/one" -a -e "$MOUNTS/data/two"
for signal in TERM KILL; do
    kill "-$signal" "$PLUGIN"
    wait "$PLUGIN" 2>/dev/null || [[ $signal == KILL ]]
    goes_on one
    goes_on two
    start_plugin
done
touch "$MOUNTS/data/stop-one"
[[ $(docker wait one) == 0 ]] || fail "$(docker logs one 2>&1)"
# It mounts and unmounts under the id that the container has.
docker cp -q two:/data/file "$WORK/copied"
[[ $(<"$WORK/copied") == first ]] || fail "the clone has changed its origin"
is_mounted data || fail "a volume was unmounted while in use"
goes_on two
lines=$(wc -l <"$MOUNTS/data/two")
touch "$MOUNTS/data/stop-two"
[[ $(docker wait two) == 0 ]] || fail "$(docker logs two 2>&1)"
wait_until test ! -e "$MOUNTS/data"
docker rm one two >/dev/null
cachefs fsck pool:tank/data >/dev/null
inside data 'cat /data/two' >"$WORK/lines"
(($(wc -l <"$WORK/lines") >= lines)) || fail "lines are lost"
seq "$(wc -l <"$WORK/lines")" | cmp - "$WORK/lines"

step "calls at the same time, whose callers never return; a mount that was killed is made again"
mounts() { call VolumeDriver.Mount "{\"Name\": \"$1\", \"ID\": \"$2\"}" | grep -q "$MOUNTS/$1"; }
callers=()
for name in trial small; do
    for id in a b; do
        background mounts "$name" "$id"
        callers+=("$!")
    done
done
for pid in "${callers[@]}"; do wait "$pid" || fail "$(<"$WORK/plugin.log")"; done
kill -KILL "$(jbodadm status pool:tank/trial --json | jq -r .writer | grep -oP 'pid \K\d+')"
is_dead() { ! stat -f "$MOUNTS/trial"; }
wait_until is_dead
[[ $(inside trial 'cat /data/file') == changed ]] || fail "the clone after a crash"

step "Docker destroys only what it has made, and no snapshot that a person took"
docker volume create -d jbod home >/dev/null
inside home 'echo kept >/data/file'
refused "jbodadm destroy pool:tank/data@one" docker volume rm data
jbodadm destroy pool:tank/data@one >/dev/null
docker volume rm data small trial home >/dev/null
[[ -z $(docker volume ls -q) ]] || fail "Docker still lists $(docker volume ls -q)"
[[ $(jbodadm list pool:tank --json | jq -r '.volumes[].name') == *home ]] || fail "$(jbodadm list pool:tank)"
(($(jbodadm list pool:tank --json | jq '.volumes | length') == 1)) || fail "$(jbodadm list pool:tank)"
if grep "$MOUNTS" /proc/self/mounts; then fail "that is still mounted"; fi
kill "$PLUGIN" "$DAEMON"
wait "$PLUGIN" "$DAEMON"
