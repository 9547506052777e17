#!/usr/bin/env bash
# Builds Debian's source package of PostgreSQL with assertions and overwritten freed memory, into the
# target directory, and prints the path of its pg_config. The major version is that of PG_CONFIG.
# With --tools, it only installs what the build needs.
source "$(dirname "$0")/common.sh"

# apt keeps the lists of sources in SCRATCH, so the machine's own configuration stays as it is. The
# security archive is left out, since it drops a source as soon as that is superseded.
download_source() {
    mkdir -p "$SCRATCH/lists/partial" "$SCRATCH/sources"
    # shellcheck disable=SC2016 # These are apt's own variables.
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Label: Debian' |
        sort -u >"$SCRATCH/sources/debian.list"
    local apt=(apt-get -qq -o "Dir::State::Lists=$SCRATCH/lists" -o "Dir::Etc::SourceParts=$SCRATCH/sources"
        -o Dir::Etc::SourceList=/dev/null -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=)
    "${apt[@]}" update
    (cd "$SCRATCH" && "${apt[@]}" source --download-only "postgresql-$PG_MAJOR")
    mkdir "$SCRATCH/source"
    tar -xf "$SCRATCH"/postgresql-*.orig.tar.bz2 --no-same-owner --strip-components 1 -C "$SCRATCH/source"
}

need_postgres
prefix=$TARGET_DIR/postgres/$PG_MAJOR-cassert
if [[ ! -f $prefix/.whole ]]; then
    has apt-get || die "only Debian's source package is known here; build a server with --enable-cassert and set PG_CONFIG"
    need_packages build-essential bison flex bzip2 pkg-config libicu-dev libxml2-dev libssl-dev liblz4-dev zlib1g-dev
    [[ ${1:-} != --tools ]] || exit 0
    need_scratch
    say "building PostgreSQL $PG_MAJOR with assertions"
    download_source >&2
    rm -rf "$prefix"
    # The least optimization halves the time of the build, and the tests take little longer.
    (cd "$SCRATCH/source" &&
        ./configure --quiet --prefix="$prefix" --enable-cassert --without-readline --with-icu --with-libxml \
            --with-lz4 --with-ssl=openssl CFLAGS=-Og &&
        MAKEFLAGS='' MAKELEVEL=0 make --silent --jobs "$(nproc)" install-world-bin) >&2
    touch "$prefix/.whole"
fi
echo "$prefix/bin/pg_config"
