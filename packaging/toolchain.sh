# A Debian 12 folder with compilers for x86-64 and aarch64, to be sourced from the checkout's top.
#
# Building there leaves this machine's packages alone, and ties the binaries to glibc 2.36 whatever
# this machine has.

version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
work=$PWD/target/packaging
toolchain=$work/toolchain

# The kernel's name for a Debian architecture.
cpu_of() {
    case $1 in
    amd64) echo x86_64 ;;
    arm64) echo aarch64 ;;
    *)
        echo "error: there is no architecture \"$1\"; give amd64 or arm64" >&2
        return 2
        ;;
    esac
}

# Unpacks a minimal Debian 12 into the new folder $1, with the further options of debootstrap after it.
bootstrap() {
    if [ "$(id -u)" != 0 ] || [ "$(uname -m)" != x86_64 ] || ! command -v debootstrap >/dev/null; then
        echo "error: this needs root and debootstrap, on x86-64" >&2
        return 1
    fi
    mkdir -p "$work/downloads"
    debootstrap --variant=minbase --cache-dir="$work/downloads" "${@:2}" bookworm "$1" >/dev/null
}

prepare_toolchain() {
    if [ ! -e "$toolchain/.complete" ]; then
        rm -rf --one-file-system "$toolchain"
        bootstrap "$toolchain"
        # Debian ships its current Rust, rustc-web, among the security updates.
        read -r _ mirror _ <"$toolchain/etc/apt/sources.list"
        echo "deb $mirror-security bookworm-security main" >>"$toolchain/etc/apt/sources.list"
        cp /etc/hosts /etc/resolv.conf "$toolchain/etc/"
        chroot "$toolchain" env DEBIAN_FRONTEND=noninteractive LC_ALL=C sh -ec '
            dpkg --add-architecture arm64
            apt-get update -qq
            apt-get install -y -qq --no-install-recommends rustc-web cargo-web gcc libc6-dev \
                libstd-rust-web-dev:arm64 gcc-aarch64-linux-gnu libc6-dev-arm64-cross \
                qemu-user-static xz-utils
            apt-get clean' >/dev/null
        mkdir -p "$toolchain"/{source,work}
        touch "$toolchain/.complete"
    fi
    mkdir -p "$work/cargo"
    cargo vendor --quiet --locked --versioned-dirs "$work/vendor" >/dev/null
    cat >"$work/cargo/config.toml" <<END
source.crates-io.replace-with = "vendor"
source.vendor.directory = "/work/vendor"
build.target-dir = "/work/target"
target.aarch64-unknown-linux-gnu.linker = "aarch64-linux-gnu-gcc"
target.aarch64-unknown-linux-gnu.runner = "qemu-aarch64-static"
END
}

# Runs a command in the folder, with no network. The checkout is /source, and $work is /work.
# The mounts are the command's own, so none can outlast it.
in_toolchain() {
    unshare --mount --net sh -ec '
        root=$1 work=$2
        shift 2
        mount --bind -o ro "$PWD" "$root/source"
        mount --bind "$work" "$root/work"
        mount --rbind /dev "$root/dev"
        mount -t proc proc "$root/proc"
        exec chroot "$root" env -i -C /source PATH=/usr/bin:/bin HOME=/root CARGO_HOME=/work/cargo \
            SOURCE_DATE_EPOCH="${SOURCE_DATE_EPOCH:-0}" "$@"' sh "$toolchain" "$work" "$@"
}
