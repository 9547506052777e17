#!/usr/bin/env bash
# Builds a tarball and, for Debian's PostgreSQL, a .deb, in the target directory's package/.
source "$(dirname "$0")/common.sh"

build_extension
need_scratch
umask 022
version=$(manifest_field version)
output=$TARGET_DIR/package
mkdir -p "$output"

name=cardest-$version-pg$PG_MAJOR-linux-$(uname -m)
cp -R "$DIST_DIR" "$SCRATCH/$name"
strip --strip-debug "$SCRATCH/$name/cardest.so"
tar -czf "$output/$name.tar.gz" --owner 0 --group 0 --mode a+rX -C "$SCRATCH" "$name"
say "built $output/$name.tar.gz"

if ! is_debian_postgres; then
    say "no .deb, since $PG_CONFIG is not from a Debian package"
    exit
fi

package=postgresql-$PG_MAJOR-cardest
root=$SCRATCH/deb
DESTDIR=$root "$SCRATCH/$name/install.sh" >/dev/null
install -D -m 644 LICENSE "$root/usr/share/doc/$package/copyright"
mkdir "$root/DEBIAN"
cat >"$root/DEBIAN/control" <<CONTROL
Package: $package
Version: $version-1
Architecture: $(dpkg --print-architecture)
Maintainer: The cardest authors
Installed-Size: $(du -sk "$root/usr" | cut -f 1)
Depends: postgresql-$PG_MAJOR, libc6 (>= $(getconf GNU_LIBC_VERSION | cut -d ' ' -f 2)), libgcc-s1
Section: database
Priority: optional
Description: $(manifest_field description)
 An extension that estimates scans and joins from samples and sketches of the
 tables, on an unpatched PostgreSQL $PG_MAJOR server.
CONTROL
dpkg-deb --root-owner-group --build "$root" "$output" >&2
