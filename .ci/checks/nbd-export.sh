#!/bin/bash
# `jbodadm nbd` against qemu, libnbd and fio: in the clear, over TLS, and among idle connections.
# Debian packages: qemu-utils libnbd-bin fio e2fsprogs openssl python3
# shellcheck source=.ci/checks/lib.sh
source "$(dirname "$0")/lib.sh"
HERE=$(realpath "$(dirname "$0")")
readonly HERE
PATH=$PATH:/usr/sbin
cd "$WORK"
declare -i port exporter
port=$(free_port)
readonly URI=nbd://127.0.0.1:$port

start_export() {
    background jbodadm nbd --listen "127.0.0.1:$port" "$@" 2>export.log
    exporter=$!
    wait_until listening "$port"
}

# stop_export SIGNAL: requires it to exit with 0.
stop_export() {
    kill "-$1" "$exporter"
    wait "$exporter" || fail "jbodadm nbd ended with $? on SIG$1: $(cat export.log)"
}

# refused REASON COMMAND...: it must fail, and say so.
refused() {
    if "${@:2}" >refusal.txt 2>&1; then fail "not refused: ${*:2}"; fi
    grep -qiE "$1" refusal.txt || fail "${*:2} does not say '$1': $(cat refusal.txt)"
}

data_bytes() { nbdinfo --map --totals "$URI" | awk '$4 == "data" { n = $1 } END { print n + 0 }'; }

# verify_with_fio OPTION...
verify_with_fio() {
    fio --name=check --ioengine=nbd --uri="$URI" --verify=crc32c --verify_fatal=1 "$@" >fio.txt ||
        fail "fio $*: $(cat fio.txt)"
}

step "a never-written volume is one hole, and trimming it is harmless"
jbodadm create local:volume --size 128M
start_export local:volume --name disk
nbdinfo --list "$URI" | grep 'export="disk"'
for ability in flush fua trim zero multi-conn structured-reply; do
    nbdinfo --can "$ability" "$URI/disk" || fail "it cannot $ability"
done
refused 'no export of that name' qemu-img info "$URI/other"
qemu-io -f raw -d unmap -c 'discard 0 128M' -c 'read -P 0 127M 1M' "$URI" >/dev/null
(($(data_bytes) == 0)) || fail "a blank volume holds data"

step "an ext4 image goes in with qemu-img, and out with nbdcopy"
mkdir tree
head -c 24M /dev/urandom >tree/random
cp -r "$HERE" tree/
mke2fs -q -t ext4 -d tree ext4.img 128M
qemu-img convert -n -f raw -O raw ext4.img "$URI"
qemu-img compare -f raw -F raw ext4.img "$URI"
stop_export TERM
start_export local:volume --read-only --cache-size 8M
nbdcopy "$URI" out.img
cmp ext4.img out.img
e2fsck -fn out.img
declare -i held
held=$(data_bytes)
((held >= 24 << 20 && held < 64 << 20)) || fail "the map shows $held bytes of data"
refused 'read.only' nbdcopy ext4.img "$URI"
stop_export INT

step "fio verifies its writes on a mirror, on several connections"
jbodadm create mirror:local:left,local:right --size 129M
start_export mirror:local:left,local:right --cache-size 4M
verify_with_fio --rw=randwrite --bs=4k --iodepth=32 --size=4M --numjobs=2 --offset_increment=4M
verify_with_fio --rw=randwrite --bsrange=512-3M --iodepth=8 --size=24M --fsync=8
truncate -s "$(nbdinfo --size "$URI")" out.img
nbdcopy --flush out.img "$URI"
qemu-img compare -f raw -F raw out.img "$URI"
stop_export TERM

step "an export that an array uses as its member can be started again"
jbodadm create local:under --size 16M
start_export local:under
jbodadm create "mirror:local:beside,$URI"
stop_export TERM
start_export local:under
jbodadm status "mirror:local:beside,$URI" | grep healthy
stop_export TERM
refused 'member of' jbodadm nbd local:beside --listen 127.0.0.1:0

step "1,000 idle or half-sent connections keep nobody out and take little memory"
start_export local:volume
for manner in idle half-sent unread; do
    background python3 "$HERE/nbd-crowd.py" "$port" 1000 "$manner" >crowd.txt
    crowd=$!
    wait_until grep -q ready crowd.txt
    verify_with_fio --rw=write --bs=1M --iodepth=4 --size=8M --offset=100M
    kill "$crowd"
    wait "$crowd" || true
    : >crowd.txt
done
declare -i peak
peak=$(awk '$1 == "VmHWM:" { print int($2 / 1024) }' "/proc/$exporter/status")
echo "peak memory: $peak MiB"
((peak < 200)) || fail "it took $peak MiB"
stop_export TERM

step "qemu-img and libnbd over TLS"
# certify DIRECTORY NAME AUTHORITY_DIRECTORY EXTENSION...
certify() {
    mkdir -p "$1"
    local -a signer=()
    [[ $2 == ca ]] || signer=(-CA "$3/ca-cert.pem" -CAkey "$3/ca-key.pem")
    openssl req -config /dev/null -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 \
        -subj "/CN=$2" -keyout "$1/$2-key.pem" -out "$1/$2-cert.pem" "${signer[@]}" \
        "${@:4}" 2>/dev/null
}
for who in ours theirs; do
    certify "$who" ca - -addext basicConstraints=critical,CA:true -addext keyUsage=keyCertSign,cRLSign
    certify "$who" client "$who" -addext basicConstraints=CA:false -addext extendedKeyUsage=clientAuth
done
certify ours server ours -addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1,DNS:localhost
mkdir nobody
cp ours/ca-cert.pem nobody/
# This client trusts the server, and its own authority has the right name but another key.
cp ours/ca-cert.pem theirs/
start_export local:volume --tls-certificates ours
readonly OVER_TLS=driver=nbd,host=127.0.0.1,port=$port,tls-creds=tls
readonly AS=tls-creds-x509,id=tls,endpoint=client,dir
qemu-img convert -n --object "$AS=ours" --target-image-opts -f raw ext4.img "$OVER_TLS"
qemu-img compare --object "$AS=ours" --image-opts driver=file,filename=ext4.img "$OVER_TLS"
nbdinfo "nbds://127.0.0.1:$port?tls-certificates=ours" | grep 'with TLS'
qemu-img info --object "$AS=ours,priority=NORMAL:-VERS-ALL:+VERS-TLS1.2" --image-opts "$OVER_TLS" >/dev/null

step "a wrong certificate, none, and plain bytes are each refused with a reason"
refused . nbdinfo "nbds://127.0.0.1:$port?tls-certificates=theirs"
wait_until grep -q 'dropped: TLS: invalid peer certificate' export.log
refused . qemu-img info --object "$AS=nobody" --image-opts "$OVER_TLS"
wait_until grep -q 'dropped: TLS: peer sent no certificates' export.log
refused 'needs TLS' qemu-img info "$URI"
refused 'requires TLS' jbodadm export "$URI" never.img
exec 3<>"/dev/tcp/127.0.0.1/$port"
# One write: after the first, the server may already have hung up.
printf 'GET / HTTP/1.0' >&3
wait_until grep -q 'dropped: it does not speak NBD' export.log
exec 3>&-
stop_export TERM

step "a revoked client is refused"
printf '[ca]\ndefault_ca = it\n[it]\ndatabase = index\ncrlnumber = number\ndefault_md = sha256\n' >ca.cnf
touch index
echo 01 >number
readonly -a AUTHORITY=(openssl ca -config ca.cnf -cert ours/ca-cert.pem -keyfile ours/ca-key.pem)
cp -r ours revoking
"${AUTHORITY[@]}" -revoke ours/client-cert.pem 2>/dev/null
"${AUTHORITY[@]}" -gencrl -crldays 2 -out revoking/ca-crl.pem 2>/dev/null
start_export local:volume --tls-certificates revoking
refused . qemu-img info --object "$AS=ours" --image-opts "$OVER_TLS"
wait_until grep -qi 'dropped: TLS: .*revoked' export.log

step "mistakes are named"
refused 'port' jbodadm nbd local:under --listen "127.0.0.1:$port"
refused 'already has a writer|in use' jbodadm nbd local:volume --listen 127.0.0.1:0
refused 'nobody/server-cert.pem' jbodadm nbd local:volume --tls-certificates nobody
stop_export TERM
