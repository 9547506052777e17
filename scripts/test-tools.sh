#!/usr/bin/env bash
# Installs the programs and modules that some server tests use. Without them, those tests skip.
source "$(dirname "$0")/common.sh"

need_postgres
packages=(sqlsmith)
if is_debian_postgres; then
    packages+=("postgresql-$PG_MAJOR-hypopg" "postgresql-$PG_MAJOR-pgaudit")
fi
(need_packages "${packages[@]}") || say "going on without some of ${packages[*]}"
