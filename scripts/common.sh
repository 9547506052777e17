# shellcheck shell=bash
# Sourced by every script: moves to the root of the checkout and defines what they share.

set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "${BASH_SOURCE[0]}")/.."

PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")

say() { echo "==> $*" >&2; }
die() { echo "error: $*" >&2; exit 1; }
has() { command -v "$1" >/dev/null; }

# A field of [workspace.package].
manifest_field() { sed -n "s/^$1 = \"\(.*\)\"/\1/p" Cargo.toml | head -n 1; }

# Runs the shell command line $1.
as_root() {
    if ((EUID == 0)); then
        sh -c "$1"
    elif has sudo; then
        sudo sh -c "$1"
    else
        die "there is no sudo here; run this as root, then try again: $1"
    fi
}

# Installs those of the Debian packages that are missing. Other systems have to bring their own.
need_packages() {
    has apt-get || return 0
    local package missing=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    # One unreachable source need not stop us: the install says if it matters.
    as_root "apt-get update -qq; DEBIAN_FRONTEND=noninteractive \
apt-get install -qq -y --no-install-recommends ${missing[*]}" >&2
}

need_rust() {
    local oldest present
    oldest=$(manifest_field rust-version)
    present=$(cargo --version 2>/dev/null | cut -d ' ' -f 2) || present=0
    if ! printf '%s\n' "$oldest" "$present" | sort --version-sort --check=quiet; then
        if ! has rustup; then
            say "installing rustup into $HOME"
            need_packages curl ca-certificates
            curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain none >&2
        fi
        rustup toolchain install --no-self-update "$oldest" >&2
        # The distribution's older cargo may come first on the path.
        PATH=$(dirname "$(rustup which --toolchain "$oldest" cargo)"):$PATH
        export RUSTUP_TOOLCHAIN=$oldest
    fi
    # pgrx formats the bindings that it generates.
    rustfmt --version &>/dev/null || rustup component add rustfmt >&2
}

# The pg_config on the path if it belongs to a server, or else the newest server in Debian's layout.
default_pg_config() {
    local bin_dir
    while read -r bin_dir; do
        if [[ -x $bin_dir/postgres ]]; then
            echo "$bin_dir/pg_config"
            return
        fi
    done < <(pg_config --bindir 2>/dev/null || true; printf '%s\n' /usr/lib/postgresql/*/bin | sort -rV)
}

is_debian_postgres() { [[ $PG_CONFIG == /usr/lib/postgresql/* ]]; }

# Sets PG_CONFIG, PG_MAJOR, and DIST_DIR, where `build_extension` leaves its files.
need_postgres() {
    if [[ -z ${PG_CONFIG:-} ]]; then
        [[ -n $(default_pg_config) ]] || need_packages postgresql
        PG_CONFIG=$(default_pg_config)
        [[ -n $PG_CONFIG ]] || die "found no PostgreSQL server; install one, or set PG_CONFIG to its pg_config"
        # Some releases keep pg_config itself in the package of the headers.
        has "$PG_CONFIG" || need_packages "postgresql-server-dev-$(cut -d / -f 5 <<<"$PG_CONFIG")"
    fi
    has "$PG_CONFIG" || die "PG_CONFIG is $PG_CONFIG, which is not a program"
    # pgrx is rebuilt whenever this path is spelled differently.
    PG_CONFIG=$("$PG_CONFIG" --bindir)/pg_config
    PG_MAJOR=$("$PG_CONFIG" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/')
    grep -q "^pg$PG_MAJOR = " Cargo.toml ||
        die "cardest supports PostgreSQL 15 to 18, but $PG_CONFIG is of $PG_MAJOR; set PG_CONFIG to another"
    DIST_DIR=$TARGET_DIR/dist/pg$PG_MAJOR
    export PG_CONFIG
}

need_build_tools() {
    need_postgres
    local packages=(build-essential libclang-dev)
    if is_debian_postgres; then packages+=("postgresql-server-dev-$PG_MAJOR"); fi
    need_packages "${packages[@]}"
    [[ -f $("$PG_CONFIG" --includedir-server)/postgres.h ]] || die "the server headers of $PG_CONFIG are missing"
    need_rust
}

# Runs a cargo command on the extension, for the PostgreSQL of PG_CONFIG. OTHER_VERSIONS_OPT_LEVEL
# shortens the builds for versions other than the default one.
cargo_extension() {
    local options=()
    # Naming the default feature would make cargo rebuild what a plain `cargo build` has built.
    if ! grep -q "^default = \[\"pg$PG_MAJOR\"\]" Cargo.toml; then
        options=(--no-default-features --features "pg$PG_MAJOR")
        options+=(--config "profile.release.package.cardest.opt-level=${OTHER_VERSIONS_OPT_LEVEL:-3}")
    fi
    PGRX_PG_CONFIG_PATH=$PG_CONFIG cargo "$1" --locked --release -p cardest "${options[@]}" "${@:2}"
}

# Saves minutes on the build of another checkout, $1, which lies in SCRATCH: it gets the compiled
# dependencies, and its own crates are not optimized.
hasten_build_of() {
    mkdir -p "$1/target" "$SCRATCH/.cargo"
    if [[ -d $TARGET_DIR/release ]]; then cp -a "$TARGET_DIR/release" "$1/target/"; fi
    # Without the same environment, cargo would compile the dependencies again.
    cp .cargo/config.toml "$SCRATCH/.cargo/"
    printf '[profile.release.package.%s]\nopt-level = 0\n' cardest cardest-core >>"$SCRATCH/.cargo/config.toml"
}

# Fills DIST_DIR with all that an installation needs, and the script that installs it.
build_extension() {
    need_build_tools
    say "building cardest for PostgreSQL $PG_MAJOR"
    cargo_extension build
    rm -rf "$DIST_DIR"
    mkdir -p "$DIST_DIR"
    cp "$TARGET_DIR/release/libcardest.so" "$DIST_DIR/cardest.so"
    cp cardest.control sql/cardest--*.sql scripts/install.sh LICENSE "$DIST_DIR"
    echo "$PG_MAJOR" >"$DIST_DIR/PG_VERSION"
}

# Sets SCRATCH to a directory that goes away with the script. It is outside the checkout, because
# servers started by root run as another user, who may not be able to enter that.
need_scratch() {
    SCRATCH=$(mktemp -d -t cardest-stage-XXXXXX)
    trap 'rm -rf "$SCRATCH"' EXIT
    chmod 755 "$SCRATCH"
}

# Copies the server of PG_CONFIG, without cardest, to the same paths below the root $1. PostgreSQL
# finds its files relative to its programs, so the copy is an installation of its own: $1$PG_CONFIG.
copy_server() {
    local root=$1 bin_dir lib_dir module_dir share_dir path
    { read -r bin_dir; read -r lib_dir; read -r module_dir; read -r share_dir; } \
        < <("$PG_CONFIG" --bindir --libdir --pkglibdir --sharedir)
    local prefix=${bin_dir%/*}
    if [[ -d $prefix/conda-meta ]]; then
        # A conda build has its paths written into its programs, so it is installed again instead.
        has micromamba || die "$PG_CONFIG belongs to a conda environment, which only micromamba can copy here"
        micromamba create --quiet --yes --offline --clone "$prefix" --prefix "$root$prefix" >&2
    else
        for path in "$bin_dir"/{pg*,postgres,psql,*db} "$lib_dir"/libpq.so.* "$module_dir"/{*.so,*.bc,bitcode} "$share_dir"; do
            [[ -e $path ]] || continue
            mkdir -p "$root${path%/*}"
            # PostGIS has hundreds of symbolic links to a few large scripts, which become hard links.
            cp -RL --preserve=timestamps,links "$path" "$root${path%/*}/"
        done
    fi
    rm -f "$root$module_dir/cardest.so" "$root$share_dir"/extension/cardest*
    chmod -R a+rX "$root"
}

# Installs the last build into a copy of the server below $1.
install_into_copy() {
    copy_server "$1"
    DESTDIR=$1 "$DIST_DIR/install.sh" >/dev/null
}
