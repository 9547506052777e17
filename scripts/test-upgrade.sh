#!/usr/bin/env bash
# Tests pg_upgrade from the PostgreSQL of PG_CONFIG to the major version $1.
source "$(dirname "$0")/common.sh"

need_scratch
stage_server "$SCRATCH/old"
export OLD_PG_CONFIG=$SCRATCH/old$PG_CONFIG

PG_CONFIG=$(scripts/fetch-postgres.sh "$1")
stage_server "$SCRATCH/new"
PG_CONFIG=$SCRATCH/new$PG_CONFIG cargo test --locked -p pg_test --test upgrade -- --ignored
