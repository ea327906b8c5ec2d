# For a check whose parts run side by side, each in a network namespace of its own with an S3 endpoint
# on loopback. Source it first, before checks/lib.sh, with PARTS set to each part's arguments.
# It returns only in a part.
# shellcheck shell=bash
if (($# == 0)); then
    declare -a running=()
    for part in "${PARTS[@]}"; do
        # shellcheck disable=SC2086 # Several arguments.
        (set -o pipefail && bash "$0" $part 2>&1 | sed -u "s/^/[$part] /") &
        running+=("$!")
    done
    declare -i failed=0
    for pid in "${running[@]}"; do wait "$pid" || failed=1; done
    exit "$failed"
fi
[[ ${IS_APART:-} ]] || IS_APART=1 exec unshare --net bash "$0" "$@"

unset "${!AWS_@}" {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
export AWS_ENDPOINT_URL=http://127.0.0.1:8333 AWS_ACCESS_KEY_ID=check AWS_SECRET_ACCESS_KEY=check-secret
ip link set lo up || exit
