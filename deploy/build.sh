#!/bin/sh
# build.sh [GOARCH...] writes a static binary for each architecture to dist/, or to $DIST.
set -eu
root=$(dirname "$0")/..
mkdir -p "${DIST:=$root/dist}"
dist=$(cd "$DIST" && pwd)
cd "$root"

# Most MIPS routers have no floating-point unit.
export CGO_ENABLED=0 GOOS=linux GOARM="${GOARM:-7}" GOMIPS="${GOMIPS:-softfloat}"
[ $# -gt 0 ] || set -- amd64 arm64 arm mips
for arch; do
	echo "Building $dist/magnalium-linux-$arch" >&2
	GOARCH=$arch go build -trimpath -ldflags='-s -w' -o "$dist/magnalium-linux-$arch" ./cmd/magnalium
done
