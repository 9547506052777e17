#!/usr/bin/env bash
# Installs the last commit in each of the ways that users do (from a clone, the tarball and the .deb),
# each into its own copy of the server, removes the checkout, and runs the main job on every copy.
source "$(dirname "$0")/common.sh"

need_build_tools
is_debian_postgres || die "the .deb needs Debian's PostgreSQL, not $PG_CONFIG"
need_scratch
routes=(clone tarball deb)
for route in "${routes[@]}"; do
    copy_server "$SCRATCH/$route"
done

checkout=$SCRATCH/checkout
git clone --quiet "file://$PWD" "$checkout"
hasten_build_of "$checkout"
env -u CARGO_TARGET_DIR make -C "$checkout" install DESTDIR="$SCRATCH/clone"
env -u CARGO_TARGET_DIR make -C "$checkout" package
mv "$checkout/target/package" "$SCRATCH/package"
rm -rf "$checkout"

tar -xzf "$SCRATCH"/package/*.tar.gz --strip-components 1 -C "$SCRATCH/package"
PG_CONFIG=$SCRATCH/tarball$PG_CONFIG "$SCRATCH/package/install.sh"
dpkg-deb --extract "$SCRATCH"/package/*.deb "$SCRATCH/deb"
# This proves that the package's dependencies can be met, and changes nothing.
apt-get install --simulate -qq "$SCRATCH"/package/*.deb
rm -rf "$SCRATCH/package"

for route in "${routes[@]}"; do
    say "running the main job, installed from the $route"
    PG_CONFIG=$SCRATCH/$route$PG_CONFIG cargo test --locked -p pg_test --test installed
done
