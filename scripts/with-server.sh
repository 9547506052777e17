#!/usr/bin/env bash
# Runs a command with PG_CONFIG naming a temporary copy of the server, with cardest installed in it.
# SERVER_PG_CONFIG may name another build of the same version to copy, which spares compiling cardest again.
source "$(dirname "$0")/common.sh"

need_scratch
build_extension
PG_CONFIG=${SERVER_PG_CONFIG:-$PG_CONFIG}
install_into_copy "$SCRATCH"
PG_CONFIG=$SCRATCH$PG_CONFIG "$@"
