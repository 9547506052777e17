#!/usr/bin/env bash
# Installs the programs and modules that some server tests use. Without them, those tests skip.
source "$(dirname "$0")/common.sh"

# Runs an installer into a folder of cargo's directory for tests, unless it has succeeded before. Neither a Python
# nor a conda environment can be moved into place when it is whole, so a file marks that, and says where it was made.
install_once() {
    local prefix=$TARGET_DIR/tmp/$1
    [[ $(cat "$prefix/.whole" 2>/dev/null) != "$prefix" ]] || return 0
    say "installing $1 into $prefix"
    rm -rf "$prefix"
    if "$2" "$prefix" >&2; then
        echo "$prefix" >"$prefix/.whole"
    else
        say "going on without $1"
        rm -rf "$prefix"
    fi
}

install_dbt() {
    python3 -m venv "$1" && "$1/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
        dbt-core==1.10.23 dbt-postgres==1.11.0
}

# Debian 12 has none. The version of libpq chooses the build for this server.
install_pgvector() {
    has micromamba && micromamba create --quiet --yes --override-channels --channel conda-forge --no-deps \
        --prefix "$1" pgvector "libpq=$PG_MAJOR"
}

need_postgres
packages=(sqlsmith python3-venv)
if is_debian_postgres; then
    packages+=("postgresql-$PG_MAJOR-"{hypopg,pgaudit,partman,postgis-3,postgis-3-scripts})
fi
(need_packages "${packages[@]}") || say "going on without some of ${packages[*]}"
install_once dbt install_dbt
install_once "pgvector-$PG_MAJOR" install_pgvector
