#!/usr/bin/env bash
# Runs a command with PG_CONFIG naming a temporary copy of the server, with cardest installed in it.
source "$(dirname "$0")/common.sh"

need_scratch
build_extension
install_into_copy "$SCRATCH"
PG_CONFIG=$SCRATCH$PG_CONFIG "$@"
