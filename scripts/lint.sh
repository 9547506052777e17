#!/usr/bin/env bash
# Checks formatting, lints and released SQL scripts. With --extension, only lints the extension,
# whose code differs with the PostgreSQL of PG_CONFIG.
source "$(dirname "$0")/common.sh"

need_build_tools
cargo clippy --version &>/dev/null || rustup component add clippy

if [[ ${1:-} != --extension ]]; then
    has shellcheck || need_packages shellcheck
    shellcheck --external-sources --source-path scripts .ci/run scripts/*.sh
    cargo fmt --all --check
    if grep -qv '^#' .ci/released.sha256; then
        sha256sum --check --strict --quiet .ci/released.sha256 ||
            die "a released SQL script has changed; restore it, and put the change in an upgrade script"
    fi
    cargo clippy --locked --workspace --exclude cardest --all-targets -- -D warnings
fi
cargo_extension clippy -- -D warnings
