#!/usr/bin/env bash
# Installs the cardest files beside this script into the PostgreSQL of PG_CONFIG (by default, of the
# pg_config on the path), below DESTDIR if that is set. It uses sudo if it has to.
set -euo pipefail

here=$(dirname "$0")
pg_config=${PG_CONFIG:-pg_config}
built_for=$(<"$here/PG_VERSION")
major=$("$pg_config" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/')
if [[ $major != "$built_for" ]]; then
    echo "error: this build is for PostgreSQL $built_for, but $pg_config is of $major; set PG_CONFIG" >&2
    exit 1
fi

module_dir=${DESTDIR:-}$("$pg_config" --pkglibdir)
extension_dir=${DESTDIR:-}$("$pg_config" --sharedir)/extension
install=(install -D)
if [[ -z ${DESTDIR:-} && ! (-w $module_dir && -w $extension_dir) ]]; then
    if ! command -v sudo >/dev/null; then
        echo "error: cannot write to $module_dir, and there is no sudo; as root, run: PG_CONFIG=$pg_config $0" >&2
        exit 1
    fi
    install=(sudo "${install[@]}")
fi

# `install` replaces a file rather than overwriting it, so running backends keep the library they loaded.
"${install[@]}" -m 755 -t "$module_dir" "$here/cardest.so"
"${install[@]}" -m 644 -t "$extension_dir" "$here/cardest.control" "$here"/cardest--*.sql
echo "Installed cardest into $module_dir and $extension_dir. Next: CREATE EXTENSION cardest;"
