#!/usr/bin/env bash
# Writes hot-functions.ld from profiles of planning, those of the simplest queries first: list-hot-functions.sh PROFILE...
# A function that is missing from it only runs a little slower. To make a profile, stop a server that preloads the
# installed library, and run:
#
#     valgrind --tool=callgrind --demangle=no --compress-strings=no --toggle-collect=pg_plan_query \
#         --callgrind-out-file=PROFILE postgres --single -D DATA_DIRECTORY DATABASE <explains.sql
set -euo pipefail

# These few bytes come with every call of the server, and one pattern takes them all.
trampolines=9cee_scape

# The profiles' functions of the library. Valgrind knows no library for those that are placed already.
functions() {
    awk -F '[=\047]' -v skipped="$trampolines" '
        /^ob=/ { is_ours = /(cardest\.so|\?)$/ }
        /^fn=[A-Za-z_]/ && is_ours && $2 !~ skipped { print $2 }' "$@"
}

# Hashes, back references and the numbers of impl blocks change from build to build.
as_patterns() {
    sed -E 's/\..*//; s/(Cs|B)[0-9A-Za-z]*_/*/g; s/([MX])s[0-9A-Za-z]{0,2}_/\1*/g; s/^(.{160}).+/\1/; s/$/*/; s/\*+/*/g'
}

{
    echo '/* Written by scripts/list-hot-functions.sh. See build.rs. */'
    echo 'SECTIONS { .text.hot : {'
    { echo "$trampolines*" && functions "$@" | as_patterns; } | awk '!seen[$0]++ { print "*(.text.*" $0 ")" }'
    echo '} } INSERT BEFORE .text;'
} >"$(dirname "$0")/../hot-functions.ld"
