#!/usr/bin/env bash
# Runs the steps named, as root in the container of packaging/try-install, and nowhere else.
set -Eeuo pipefail
[[ ${container:-} == docker && $0 == /opt/packaging/scenario.sh ]] || exit 2
trap 'journalctl --boot --lines 20; echo "FAILED in ${FUNCNAME[*]}, lines $LINENO ${BASH_LINENO[*]}" >&2' ERR
export DEBIAN_FRONTEND=noninteractive

declare -ra PROGRAMS=(jbod_server cachefs jbodadm tester CachingFileSystem)

# as_user COMMANDS: runs them in a login shell of the ordinary user, and stops at the first failure.
as_user() { runuser --login user --command "set -eo pipefail; $1"; }

# says TEXT COMMAND...: it must fail, with one line that holds the text.
says() {
    local message
    if message=$("${@:2}" 2>&1); then message="(it succeeded)"$'\n'$message; fi
    echo "$message"
    [[ $message == *"$1"* && $message != *$'\n'* ]]
}

wait_until() {
    local -ri deadline=$((SECONDS + 30))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

quietly() { "$@" >/tmp/output 2>&1 || { cat /tmp/output && false; }; }

# With no sources, apt takes only the files named.
install_files() { quietly apt-get install --yes --option Dir::Etc::SourceList=/dev/null "$@"; }

boot() {
    wait_until test -S /run/systemd/private
    systemctl is-system-running --wait || { systemctl --failed && journalctl -bp warning && false; }
    # Docker copies the host's mode to a node of the container's own. Debian's udev makes it 666.
    [[ $(findmnt --noheadings --output TARGET --target /dev/fuse) == /dev ]]
    chmod 666 /dev/fuse
    id user >/dev/null 2>&1 || useradd --create-home --shell /bin/bash user
}

unpack() { quietly dpkg --unpack /opt/jbod.deb; }

without_fuse3() {
    as_user "cachefs mkfs local:./early"
    says "install the package fuse3" as_user "cachefs mount local:./early ./mnt --daemon"
}

install_fuse3() { install_files /var/local/fuse3/*.deb; }

install_package() {
    quietly dpkg --purge jbod
    install_files /opt/jbod.deb /var/local/fuse3/*.deb
    [[ -z $(dpkg --verify jbod) ]]
    says disabled systemctl is-enabled jbod-server
    says inactive systemctl is-active jbod-server
}

write_manuals() {
    local program
    for program in "${PROGRAMS[@]:0:4}"; do as_user "$program --write-manuals ~/.local/share"; done
    # Debian's ~/.profile puts this on the PATH if it exists, and man looks beside it.
    as_user "mkdir -p ~/.local/bin"
}

manuals() {
    local page
    local -a pages=("${PROGRAMS[@]:0:4}" cachefs-mount jbodadm-create)
    [[ ! -e /opt/jbod.deb ]] || pages+=(CachingFileSystem mount.cachefs)
    for page in "${PROGRAMS[@]}"; do as_user "$page --version; $page --help | grep -i example >/dev/null"; done
    for page in "${pages[@]}"; do
        as_user "man --warnings $page 2>warnings | grep -i example >/dev/null; cat warnings; test ! -s warnings"
    done
    # shellcheck disable=SC2016
    as_user 'source "$(find /usr/share/bash-completion ~/.local -name cachefs 2>/dev/null)"
        COMP_WORDS=(cachefs unm) COMP_CWORD=1; _cachefs cachefs unm cachefs; test "${COMPREPLY[*]}" = unmount'
}

readme() {
    as_user "cp -r /opt/traces ."
    # shellcheck disable=SC2016
    as_user "set -x; $(/opt/packaging/readme-examples /opt/README.md)"'
        set +x; for server in $(jobs -p); do kill $server; wait $server; done'
}

user_mounts() {
    local ending
    # shellcheck disable=SC2016
    for ending in 'kill -INT $!' 'kill $!' 'umount mnt' 'fusermount3 -u mnt' 'cachefs unmount mnt'; do
        as_user "cachefs mount local:./volume ./mnt &
            timeout 60 sh -c 'until mountpoint -q mnt; do sleep 0.1; done'
            echo '$ending' >>mnt/endings; $ending; wait \$!; ! mountpoint -q mnt"
    done
    # shellcheck disable=SC2016
    as_user 'cachefs mount local:./volume ./mnt &
        timeout 60 sh -c "until mountpoint -q mnt; do sleep 0.1; done"
        kill -9 $!; wait $! || true
        cachefs mount local:./volume ./mnt --daemon
        test "$(wc -l <mnt/endings) $(stat -c %U mnt/endings)" = "5 user"'
    cachefs stats /home/user/mnt >/dev/null
    says "Permission denied" ls /home/user/mnt/
    as_user "cachefs unmount mnt; cachefs fsck local:./volume"

    says user_allow_other as_user "cachefs mount local:./volume ./mnt --daemon --allow-other"
    echo user_allow_other >>/etc/fuse.conf
    as_user "cachefs mount local:./volume ./mnt --daemon --allow-other"
    ls /home/user/mnt/endings
    as_user "cachefs unmount mnt"

    as_user "mkdir music; echo song >music/a; CachingFileSystem ./music ./mnt 100 0.33 0.5
        cmp music/a mnt/a; fusermount3 -u ./mnt"
}

service() {
    systemd-analyze verify jbod-server.service
    systemctl enable --now jbod-server
    as_user "cachefs mount jbod://127.0.0.1 ./mnt --daemon; echo served >mnt/file; sync mnt/file"
    [[ $(stat -c %U "/proc/$(systemctl show --value --property MainPID jbod-server)") == jbod ]]
    systemctl kill --signal KILL jbod-server
    as_user "echo again >>mnt/file; cachefs unmount mnt"

    jbodadm keygen /etc/jbod.key
    chown jbod /etc/jbod.key
    sed -i 's/^#JBOD_SERVER_FLAGS/JBOD_SERVER_FLAGS/' /etc/default/jbod-server
    systemctl restart jbod-server
    wait_until jbodadm status jbod://127.0.0.1 --key /etc/jbod.key
    says "requires a key" jbodadm status jbod://127.0.0.1
}

# The servers `one` and `two` of the page's examples, on loopback addresses beside the unit's.
start_members() {
    sed -i 's/0\.0\.0\.0/127.0.0.1/' /etc/default/jbod-server
    systemctl restart jbod-server
    cat >/etc/systemd/system/member@.service <<END
[Unit]
Wants=remote-fs-pre.target
Before=remote-fs-pre.target
[Service]
ExecStart=jbod_server --data /srv/%i --disk-size 64M --listen %i --key /etc/jbod.key
[Install]
WantedBy=multi-user.target
END
    systemctl enable --quiet --now member@one member@two
    jbodadm create mirror:jbod://one,jbod://two --key /etc/jbod.key
}

fstab_points() { findmnt --fstab --types cachefs --noheadings --output TARGET; }

fstab() {
    local point
    start_members
    grep -E '^\S+ +/\S+ +cachefs ' /opt/docs/install.md >/etc/fstab
    [[ $(fstab_points | wc -l) == 3 ]]
    fstab_points | xargs mkdir
    systemctl daemon-reload
    says "does not exist" mount /data
    cachefs mkfs local:/srv/volume
    mount -a
    mount -a
    for point in $(fstab_points); do
        [[ $(findmnt --noheadings --output FSTYPE "$point") == fuse.cachefs ]]
        echo kept >"$point/file"
        umount "$point"
        mount -o ro "$point"
        as_user "grep -qx kept $point/file"
        says "Read-only file system" touch "$point/file"
        says "unmount it" mount -o remount,rw "$point"
        says "already mounted" mount -t cachefs local:/srv/other "$point"
        umount "$point"
    done

    echo "local:/home/user/volume /home/user/mnt cachefs noauto,user,exec 0 0" >>/etc/fstab
    systemctl daemon-reload
    as_user "mount ~/mnt; test -s mnt/endings; umount ~/mnt; ! mountpoint -q mnt"
    sed -i '$d' /etc/fstab
}

# Nothing is synced, so the shutdown has to flush it, while the servers still run.
before_reboot() {
    local point
    systemctl daemon-reload
    head -c 4M /dev/urandom >/opt/random
    for point in $(fstab_points); do
        systemctl start "$point"
        cp /opt/random "$point"
    done
    systemctl show --property After /safe | grep -q network-online.target
}

after_reboot() {
    local point
    if journalctl | grep -E 'ordering cycle|did not end cleanly|without a member'; then false; fi
    for point in $(fstab_points); do
        wait_until mountpoint "$point"
        cmp /opt/random "$point/random"
    done
    jbodadm status mirror:jbod://one,jbod://two --key /etc/jbod.key | grep -E '^health +healthy'
    systemctl stop member@two
    wait_until sh -c 'date >/safe/date; sync /safe/date; journalctl -b -t cachefs | grep jbod://two'
    systemctl start member@two
}

# The server restarts under its mount, and keeps its flags.
upgrade() {
    local before
    before=$(systemctl show --property MainPID jbod-server)
    quietly dpkg --install /opt/jbod.deb
    [[ $(systemctl show --property MainPID jbod-server) != "$before" ]]
    cp /opt/random /served/again
    sync /served/again
    cmp /opt/random /served/again
}

removal() {
    local file
    local -a files
    fstab_points | xargs umount
    systemctl stop member@one member@two
    mapfile -t files < <(dpkg --listfiles jbod)
    quietly apt-get purge --yes jbod
    says inactive systemctl is-active jbod-server
    for file in "${files[@]}" /etc/systemd/system/*/jbod-server.service; do
        [[ -d $file ]] || [[ ! -e $file && ! -L $file ]]
    done
    [[ -s /var/lib/jbod/enclosure ]]
}

for step; do
    echo "--- $step"
    "$step"
done
