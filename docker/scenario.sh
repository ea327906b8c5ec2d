# shellcheck shell=bash
# The multi-node test. docker/run sources it, with compose, fail, $top and $scratch set.
# shellcheck disable=SC2154

readonly -A address=([one]=$JBOD_NET.11 [two]=$JBOD_NET.12 [three]=$JBOD_NET.13 [four]=$JBOD_NET.14)
readonly mirror=mirror:jbod://${address[one]},jbod://${address[two]},jbod://${address[three]}
readonly network=${COMPOSE_PROJECT_NAME}_storage key=--key=/key/site.key
# Long enough for a loaded machine: only a hang should reach it.
declare -ri patience=300

step() {
    echo "== $*"
}

# Runs a command, and shows its standard error only if it fails.
quietly() {
    "$@" 2>"$scratch/stderr" || {
        cat "$scratch/stderr" >&2
        fail "this failed: $*"
    }
}

once() {
    quietly compose run --rm --no-deps -T client "$@"
}

wait_until() {
    local -ri deadline=$((SECONDS + patience))
    until "$@"; do
        ((SECONDS < deadline)) || fail "this never came about: $*"
        sleep 0.5
    done
}

is_healthy() {
    [[ $(docker inspect --format '{{.State.Health.Status}}' "$(compose ps -q "$1")") == healthy ]]
}

in_client() {
    timeout "$patience" docker exec "$client" "$@"
}

# status_says VOLUME PATTERN
status_says() {
    in_client jbodadm status "$1" "$key" | grep -E "$2" >/dev/null
}

write_more() {
    in_client checked_files await /mnt 40
}

start_writing() {
    docker exec "$client" checked_files write /mnt >"$scratch/count" &
    writer=$!
    write_more
}

# Leaves the number of files in $count.
stop_writing() {
    in_client checked_files stop
    wait "$writer" || fail "the application saw an error"
    count=$(<"$scratch/count")
}

# start_client ARGUMENT...: another client, which mounts as these say.
start_client() {
    client=$(quietly compose run --detach --no-deps -T client cachefs mount "$@")
}

stop_client() {
    docker stop --time "$patience" "$client" >/dev/null
    [[ $(docker wait "$client") == 0 ]] || fail "cachefs did not stop cleanly"
}

step "starting the servers"
once jbodadm keygen /key/site.key
quietly compose up --detach one two three four classic
for server in one two three four classic; do
    wait_until is_healthy "$server"
done

step "replaying the random trace on the classic server"
once tester -w /traces/random-input -s 1024 --server "$JBOD_NET.20:3333" >"$scratch/trace"
cmp "$scratch/trace" "$top/traces/random-expected-output"

step "mounting the mirror, and writing checked files from now on"
once jbodadm create "$mirror" "$key"
quietly compose up --detach client
client=$(compose ps -q client) one=$(compose ps -q one) two=$(compose ps -q two)
start_writing

step "killing server one"
docker kill "$one" >/dev/null
write_more

step "cutting server two off"
docker network disconnect "$network" "$two"
write_more
wait_until status_says "$mirror" "${address[two]}.* missing"
in_client jbodadm status "$mirror" "$key" | grep -E '^(health|member)'

step "bringing both back"
docker start "$one" >/dev/null
docker network connect --ip "${address[two]}" "$network" "$two"
wait_until status_says "$mirror" '^health +healthy'
write_more
stop_writing

step "scrubbing while mounted, then unmounting"
in_client jbodadm scrub "$mirror" "$key" | tee "$scratch/scrub"
grep -q 'repaired 0 B, lost 0 B' "$scratch/scrub" || fail "the copies were not equal"
stop_client

for server in one two three; do
    step "reading all $count files from server $server alone"
    start_client "mirror:jbod://${address[$server]}" /mnt --degraded --read-only "$key"
    in_client checked_files verify /mnt "$count"
    docker stop "$client" >/dev/null
done

step "making a 2+1 pool of the same servers, and writing checked files from now on"
once jbodadm pool create tank "jbod://${address[one]}" "jbod://${address[two]}" "jbod://${address[three]}" --force "$key"
start_client pool:tank/home /mnt
start_writing

step "adding server four"
in_client jbodadm pool add tank "jbod://${address[four]}"
write_more

step "killing server one, and removing it"
docker kill "$one" >/dev/null
write_more
wait_until status_says pool:tank "${address[one]}.* missing"
in_client jbodadm pool remove tank "jbod://${address[one]}"
wait_until status_says pool:tank '^health +healthy'
in_client jbodadm snapshot pool:tank/home@before
write_more
stop_writing

step "deleting a file, and restoring it from the snapshot"
in_client checked_files delete /mnt 7
if in_client checked_files verify /mnt "$count" 2>/dev/null; then fail "the file is still there"; fi
in_client checked_files restore /mnt before 7
in_client jbodadm scrub pool:tank
stop_client

step "sharing another volume of the pool, on which two clients write checked files from now on"
quietly compose up --detach owner left right
declare -A container=() writers=()
declare -Ar other=([left]=right [right]=left)
for side in owner left right; do container[$side]=$(compose ps -q "$side"); done
for side in left right; do
    client=${container[$side]}
    in_client checked_files mkdir /mnt "$side"
    docker exec "$client" checked_files write "/mnt/$side" >"$scratch/$side" &
    writers[$side]=$!
done

each_sees_the_other_write() {
    for side in left right; do
        client=${container[$side]} in_client checked_files await "/mnt/${other[$side]}" 15
    done
}

each_sees_the_other_write
step "killing server two"
docker kill "$two" >/dev/null
each_sees_the_other_write

step "each client reads what the other wrote"
for side in left right; do
    client=${container[$side]} in_client checked_files stop
    wait "${writers[$side]}" || fail "the application saw an error"
    client=${container[${other[$side]}]} in_client checked_files verify "/mnt/$side" "$(<"$scratch/$side")"
done
client=${container[owner]} in_client cachefs stats /mnt | grep -A 2 '^CLIENT'
for side in left right owner; do client=${container[$side]} stop_client; done

step "reading all $count files of the first volume without server two either"
start_client pool:tank/home /mnt --read-only
in_client checked_files verify /mnt "$count"
stop_client
