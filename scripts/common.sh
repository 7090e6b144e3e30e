# What the scripts in this folder share. They source it from the repository's root.
# shellcheck shell=bash

# shellcheck disable=SC2034  # The scripts that source this file use it.
tools=$PWD/target/tools

say() {
    printf '==> %s\n' "$*" >&2
}

fail() {
    say "$@"
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# Debian keeps some servers where only root's PATH looks.
PATH=$PATH:/usr/sbin

# The Debian package, then the Homebrew formula, that provides a program.
packages_of() {
    case $1 in
        cc) echo build-essential gcc ;;
        redis-server) echo redis-server redis ;;
        redis-cli | redis-benchmark) echo redis-tools redis ;;
        etcd) echo etcd-server etcd ;;
        etcdctl) echo etcd-client etcd ;;
        promtool) echo "$(apt-cache show promtool >/dev/null 2>&1 && echo promtool || echo prometheus)" prometheus ;;
        ip) echo iproute2 iproute2 ;;
        nft) echo nftables nftables ;;
        python3) echo python3 python ;;
        pip3) echo python3-pip python ;;
        node) echo nodejs node ;;
        npm) echo npm node ;;
        *) echo "$1" "$1" ;;
    esac
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named programs that are not on PATH.
provide() {
    local program missing=() packages=()
    for program; do
        have "$program" || missing+=("$program")
    done
    [ ${#missing[@]} -gt 0 ] || return 0

    if have apt-get && { [ "$(id -u)" = 0 ] || have sudo; }; then
        say "Missing: ${missing[*]}. Installing with apt-get, which may also start the servers as services."
        as_root apt-get -qq update
        for program in "${missing[@]}"; do
            packages+=("$(packages_of "$program" | cut -d' ' -f1)")
        done
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "${packages[@]}" >/dev/null ||
            fail "apt-get could not install ${packages[*]}. Put ${missing[*]} on PATH and run this again."
    elif have brew; then
        say "Missing: ${missing[*]}. Installing with Homebrew."
        for program in "${missing[@]}"; do
            have "$program" || brew install "$(packages_of "$program" | cut -d' ' -f2)" ||
                fail "Homebrew could not install $program. Put it on PATH and run this again."
        done
    else
        fail "Install these programs, put them on PATH and run this again: ${missing[*]}"
    fi
}

provide_compilers() {
    have cargo || fail "Install Rust (https://rustup.rs) and run this again."
    provide cc
}
