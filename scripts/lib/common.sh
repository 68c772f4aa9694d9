# shellcheck shell=bash disable=SC2034
# Sourced by every script: where things are, and how to say that something is wrong.

set -euo pipefail
shopt -s nullglob
unset CDPATH

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
[[ $CARGO_TARGET_DIR == /* ]] || CARGO_TARGET_DIR=$PWD/$CARGO_TARGET_DIR
build_dir=${FHIR_BUILD_DIR:-$CARGO_TARGET_DIR/release}
cache_dir=${XDG_CACHE_HOME:-${HOME:-$root/target}/.cache}/fhir_ext
export PG_CONFIG=${PG_CONFIG:-${PGRX_PG_CONFIG_PATH:-pg_config}}

say() { printf '%s\n' "$@" >&2; }

die() {
    say "$@"
    exit 1
}

has() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif has sudo; then
        sudo "$@"
    else
        die "This step needs root, and there is no sudo here: $*"
    fi
}

pg_major() { "$PG_CONFIG" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/'; }

# The caller's PGHOST, PGOPTIONS and the like are about some other server.
forget_connection_settings() {
    local variable
    for variable in $(compgen -e PG); do
        [[ $variable == PG_CONFIG ]] || unset "$variable"
    done
}

# PostgreSQL refuses to run as root, so root borrows another account.
server_user() {
    if ((EUID != 0)); then
        id -u
    else
        id -u postgres 2>/dev/null || id -u nobody
    fi
}

as_server() {
    if ((EUID == 0)); then
        local user
        user=$(server_user)
        (cd / && setpriv --reuid "$user" --regid "$(id -g "$user")" --clear-groups "$@")
    else
        "$@"
    fi
}

# A place for clusters: one that the server can enter, with a path short enough for a socket.
temporary_folder() {
    local folder=${TMPDIR:-/tmp}
    if [[ $folder != /* ]] || ((${#folder} > 50)) || ! as_server test -x "$folder"; then
        folder=/tmp
    fi
    printf '%s\n' "${folder%/}"
}
