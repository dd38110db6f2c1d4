# What the checks of target/dist share. Each sources this from the checkout's top, as root.

. packaging/toolchain.sh

dist=$PWD/target/dist
(cd "$dist" && sha256sum --quiet --check SHA256SUMS)

# A check overrides this to end what it has started.
clean_up() { :; }
scratch=$(mktemp -d)
trap 'clean_up; rm -rf --one-file-system "$scratch"' EXIT
trap 'echo "FAILED at line $LINENO of $0" >&2' ERR

install_packages() {
    dpkg-query -W -f '${Status}\n' "$@" 2>/dev/null | grep -c ' installed$' | grep -qx "$#" && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Unpacks the archive for the CPU $1, and prints its directory.
unpack() {
    tar -C "$scratch" -xzf "$dist/dhtfs-$version-$1-linux.tar.gz"
    echo "$scratch/dhtfs-$version-$1-linux"
}

# Repeats a command until it succeeds, for two minutes at most.
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || {
            "$@"
            return
        }
        sleep 0.5
    done
}

# Runs the command after $1, which must fail and print $1.
fails() {
    local said
    if said=$("${@:2}" 2>&1); then return 1; fi
    grep -qF "$1" <<<"$said" || {
        echo "$said" >&2
        return 1
    }
}

# Makes a tree with packed files, a file of several blocks and a link.
make_tree() {
    cp -a docs "$1"
    head -c 5000000 /dev/urandom >"$1/noise"
    ln -s noise "$1/link"
}
