#!/usr/bin/env bash
# Builds the extension for the PostgreSQL of PG_CONFIG and, given --install, installs it there.
source "$(dirname "$0")/common.sh"

build_extension
if [[ ${1:-} == --install ]]; then
    "$DIST_DIR/install.sh"
fi
