# shellcheck shell=bash
# Sourced by the scripts that compile: finds or installs what a build needs, and runs Cargo.

# shellcheck source=scripts/lib/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

is_debian() { has apt-get && has dpkg-query; }

is_installed() { [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

apt_update() {
    [[ -n ${apt_is_updated:-} ]] || as_root apt-get update -qq >&2
    apt_is_updated=yes
}

apt_install() {
    local package missing=()
    for package; do is_installed "$package" || missing+=("$package"); done
    ((${#missing[@]})) || return 0
    say "Installing ${missing[*]}"
    apt_update
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends "${missing[@]}" >&2
}

# Usage: need PROGRAM PACKAGE...
need() {
    has "$1" && return
    is_debian || die "$1 is missing. Install it, then run this again."
    apt_install "${@:2}"
}

# Debian's package would create and start a cluster on port 5432, unless told not to while it installs.
apt_install_server() {
    is_installed "postgresql-$1" && return
    apt_install postgresql-common
    local override=/etc/postgresql-common/createcluster.d/fhir_ext.conf
    as_root mkdir -p "${override%/*}"
    echo 'create_main_cluster = false' | as_root tee "$override" >/dev/null
    (
        trap 'as_root rm -f "$override"' EXIT
        apt_install "postgresql-$1"
    )
}

# The newest supported version that is installed, whole or in part, or else the distribution's own.
debian_major() {
    local major
    for major in 18 17 16 15; do
        if is_installed "postgresql-$major" || is_installed "postgresql-server-dev-$major"; then
            echo "$major"
            return
        fi
    done
    apt_update
    LC_ALL=C apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-\([0-9]*\)$/\1/p'
}

check_major() { [[ $1 == 1[5-8] ]] || die "fhir_ext needs PostgreSQL 15 to 18, and found version ${1:-none}."; }

prepare_debian() {
    local major
    if [[ $PG_CONFIG =~ ^/usr/lib/postgresql/([0-9]+)/ ]]; then
        major=${BASH_REMATCH[1]}
    elif has "$PG_CONFIG" && [[ $("$PG_CONFIG" --bindir 2>/dev/null) == /* &&
        $("$PG_CONFIG" --bindir) != /usr/lib/postgresql/* ]]; then
        major= # A server from elsewhere brings its own headers.
    elif [[ $PG_CONFIG == pg_config || $PG_CONFIG == /usr/bin/pg_config ]]; then
        major=$(debian_major)
        check_major "$major"
    else
        die "PG_CONFIG names $PG_CONFIG, which is not a working pg_config."
    fi
    if [[ -n $major ]]; then
        check_major "$major"
        apt_install_server "$major"
        apt_install "postgresql-server-dev-$major"
    fi
    apt_install ca-certificates gcc libc6-dev libclang-dev libssl-dev
    need pkg-config pkg-config
}

check_system() {
    has "$PG_CONFIG" && has cc && has pkg-config && pkg-config --exists openssl &&
        [[ -x $("$PG_CONFIG" --bindir)/initdb && -f $("$PG_CONFIG" --includedir-server)/postgres.h ]] &&
        return
    die "Something that the build needs is missing. Install:" \
        "  - PostgreSQL 15 to 18 with its server headers, and put pg_config on the PATH or in PG_CONFIG" \
        "  - a C compiler, libclang, pkg-config and OpenSSL's headers" \
        "The demo, tests and benchmark also need Linux, and PostgreSQL 18 or a Debian build of 15 to 17."
}

check_rust() {
    local needed found
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$root/Cargo.toml")
    # rustup changes the PATH of new shells only.
    has cargo || PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
    found=$("${CARGO:-cargo}" --version 2>/dev/null | cut -d ' ' -f 2) || found=
    printf '%s\n' "$needed" "$found" | sort --version-sort --check=quiet && return
    die "fhir_ext needs Rust $needed or later, and found ${found:-no cargo}." \
        "Install rustup from https://rustup.rs, run \`rustup default $needed\`, then run this again." \
        "If your own account has Rust, run make without sudo: it asks for sudo where it needs it."
}

prepare() {
    check_rust
    if is_debian; then prepare_debian; fi
    check_system
    check_major "$(pg_major)"
    PGRX_PG_CONFIG_PATH=$(command -v "$PG_CONFIG")
    [[ $PGRX_PG_CONFIG_PATH == /* ]] || PGRX_PG_CONFIG_PATH=$PWD/$PGRX_PG_CONFIG_PATH
    export PGRX_PG_CONFIG_PATH PG_CONFIG=$PGRX_PG_CONFIG_PATH
}

# Usage: run_cargo COMMAND [ARGUMENT...]
# Every command gets the same profile and features, so that dependencies compile once.
run_cargo() {
    local features=() major
    major=$(pg_major)
    [[ $major == 15 ]] || features=(--no-default-features --features "fhir_ext/pg$major")
    (cd "$root" && "${CARGO:-cargo}" "$1" --release --locked "${features[@]}" "${@:2}")
}

# The extension and fhir-ext, without the tests and the benchmark. Their dependencies have the same features
# as in the whole workspace, which a test in tests/suite/product/packaging.rs checks.
product_packages=(--package fhir_ext --package fhir-cli)

build_product() {
    prepare
    run_cargo build "${product_packages[@]}"
}

build_workspace() {
    prepare
    run_cargo build --workspace
}
