# $0 is dhtfs, $1 its home, and $2 a scratch directory. It runs as process 1 of new namespaces.
set -eu
export DHTFS_HOME="$1" HOME="$2" XDG_CONFIG_HOME="$2/config" XDG_RUNTIME_DIR=/run/user/0
ip link set lo up
mount -t tmpfs tmpfs /run
mkdir -p /run/systemd/system "$XDG_RUNTIME_DIR"
# systemd gets a new control group, and sees nothing above that.
mkdir /run/groups
mount -t cgroup2 cgroup2 /run/groups
group=$(mktemp -d /run/groups/dhtfs-test-XXXXXX)
sh -c 'echo $$ > "$0/cgroup.procs"
    exec unshare --mount --cgroup sh -c "mount -t tmpfs tmpfs /sys/fs && mkdir /sys/fs/cgroup &&
        mount -t cgroup2 cgroup2 /sys/fs/cgroup && exec /lib/systemd/systemd --user --unit=timers.target"' "$group" &
manager=$!
trap 'kill $manager; wait $manager || true; find "$group" -depth -type d -exec rmdir {} +' EXIT

await() {
    for _ in $(seq 450); do "$@" && return; sleep 0.2; done
    return 1
}
await systemctl --user show-environment >/dev/null 2>&1
"$0" service install
systemctl --user is-active 'dhtfs-node-*' && echo "the node is active"
"$0" invite >/dev/null
await test -s "$2/log"
"$0" service remove
"$0" invite 2>&1 | grep -q 'start `dhtfs node`' && echo "the node has stopped"
