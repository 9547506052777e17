#!/usr/bin/env bash
# Tests pg_upgrade from the major version of PG_CONFIG to the major version $1.
source "$(dirname "$0")/common.sh"

need_scratch
build_extension
# The old server is downloaded too, because a minor release may write what the next major version's
# earlier minor releases cannot restore: 18.6 refuses a column option that 15.20 sets.
PG_CONFIG=$(scripts/fetch-postgres.sh "$PG_MAJOR")
need_postgres
install_into_copy "$SCRATCH/old"
export OLD_PG_CONFIG=$SCRATCH/old$PG_CONFIG

PG_CONFIG=$(scripts/fetch-postgres.sh "$1")
build_extension
install_into_copy "$SCRATCH/new"
PG_CONFIG=$SCRATCH/new$PG_CONFIG cargo test --locked -p pg_test --test upgrade -- --ignored pg_upgrade
