#!/bin/sh
# image.sh [TAG] builds the container image, magnalium:latest by default. It pulls no image.
set -eu
cd "$(dirname "$0")/.."

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
echo "Building the static binary" >&2
CGO_ENABLED=0 GOOS=linux go build -ldflags='-s -w' -o "$context/magnalium" ./cmd/magnalium
cp deploy/Dockerfile "$context"
docker build --tag "${1:-magnalium:latest}" "$context"
