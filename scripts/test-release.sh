#!/usr/bin/env bash
# Tests that this build opens a data directory written by the release whose commit is $1.
source "$(dirname "$0")/common.sh"

if ! git cat-file -e "$1^{commit}" 2>/dev/null; then
    [[ -z ${PG_TEST_NO_SKIP:-} ]] || die "this checkout lacks the release $1; fetch the whole history"
    say "SKIPPED: this checkout lacks the history, and so the release $1"
    exit
fi
need_scratch
build_extension
install_into_copy "$SCRATCH/new"

mkdir "$SCRATCH/release"
git archive "$1" | tar -x -C "$SCRATCH/release"
hasten_build_of "$SCRATCH/release"
copy_server "$SCRATCH/old"
env -u CARGO_TARGET_DIR make -C "$SCRATCH/release" install DESTDIR="$SCRATCH/old"

OLD_VERSION=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$SCRATCH/release/cardest.control")
export OLD_VERSION OLD_PG_CONFIG=$SCRATCH/old$PG_CONFIG
PG_CONFIG=$SCRATCH/new$PG_CONFIG cargo test --locked -p pg_test --test upgrade -- --ignored earlier_release
