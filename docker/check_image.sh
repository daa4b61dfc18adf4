#!/usr/bin/env bash
# Build the Dockerfile on a Debian 13 root from debootstrap, then try the image as a user would.
# Needs root, debootstrap and buildah, but neither a Docker engine nor an image registry.
#
#   docker/check_image.sh
#
# DEBIAN_ROOT    where the Debian root is made, or found if it exists (default: /tmp/debian13)
# DEBIAN_MIRROR  the mirror for debootstrap (default: debootstrap's own)
# NUMBERS        real or complex (default: real)
# OUTPUT         the folder mounted at /output (default: a new temporary one, which is kept)
# PIP_CERT and PIP_INDEX_URL, where set, also apply to pip inside the build.
set -euo pipefail
cd "$(dirname "$0")/.."

root=${DEBIAN_ROOT:-/tmp/debian13}
numbers=${NUMBERS:-real}
output=${OUTPUT:-$(mktemp -d)}

for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "Install $tool: apt-get install $tool" >&2; exit 1; }
done
[ "$(id -u)" = 0 ] || { echo "Run this as root: debootstrap needs it." >&2; exit 1; }

# A store of its own leaves the machine's images alone.
store=$(mktemp -d)
trap 'rm -rf --one-file-system "$store"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$store/root" --runroot "$store/run" --storage-driver vfs "$@"; }
step() { printf '\n== %s\n' "$1"; }

step "Base image from $root"
# debootstrap removes its working folder when it has finished.
if [ ! -e "$root/etc/debian_version" ] || [ -d "$root/debootstrap" ]; then
    debootstrap --variant=minbase trixie "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$root" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
if [ -n "${PIP_CERT:-}" ]; then
    buildah copy --quiet "$base" "$PIP_CERT" /etc/pip-ca.crt
    buildah config --env PIP_CERT=/etc/pip-ca.crt "$base"
fi
if [ -n "${PIP_INDEX_URL:-}" ]; then
    buildah config --env "PIP_INDEX_URL=$PIP_INDEX_URL" "$base"
fi
buildah commit --quiet --rm "$base" localhost/slod-base

step "Build"
buildah bud --pull-never --build-arg BASE_IMAGE=localhost/slod-base --build-arg NUMBERS="$numbers" \
    --file docker/Dockerfile --tag localhost/slod .
container=$(buildah from --pull-never localhost/slod)
stack=(--volume "$PWD/docker/check_stack.py:/check_stack.py:ro" "$container" --)

# `buildah run` ignores the image's entry point and default command, so they are read from it.
configured() {
    buildah inspect --type image \
        --format "{{range .OCIv1.Config.$1}}{{println .}}{{end}}" localhost/slod | grep .
}
mapfile -t entry < <(configured Entrypoint)
mapfile -t default < <(configured Cmd)

step "The command, with $numbers numbers"
info=$(buildah run "$container" -- "${entry[@]}" info)
echo "$info"
scalar=$([ "$numbers" = complex ] && echo complex128 || echo float64)
grep -q "^PETSc .*$scalar" <<<"$info" || { echo "PETSc does not use $scalar." >&2; exit 1; }

step "DOLFINx, Gmsh and MPI as the image's user"
buildah run "${stack[@]}" mpiexec -n 2 python /check_stack.py 2

step "The same under a user that the image does not know"
# Each `docker run` starts from the image, whereas this container remembers the last step.
buildah run "$container" -- rm -rf /tmp/cache
buildah run --user 4321:4321 "${stack[@]}" python /check_stack.py 1
buildah run --user 4321:4321 "$container" -- rm -rf /tmp/cache

step "The default command, writing to $output"
mkdir -p "$output"
chown "$(buildah run "$container" -- id -u)" "$output"
started=$store/started
touch "$started"
buildah run --volume "$output:/output" "$container" -- "${entry[@]}" "${default[@]}"
find "$output" -name '*.png' -newer "$started" -size +0 | grep . \
    || { echo "The demo wrote no picture to the mounted folder." >&2; exit 1; }

step "A demo on two ranks, under an unknown user and with an empty cache"
buildah run "$container" -- sh -c 'ls /tmp/cache/dolfinx_slod/*.so && rm -rf /tmp/cache'
mkdir -p "$output/parallel"
chown 4321 "$output/parallel"
buildah run --user 4321:4321 --volume "$output/parallel:/output" "$container" -- \
    "${entry[@]}" mpiexec -n 2 dolfinx-slod demo quickstart --cells 128
find "$output/parallel" -name '*.png' -newer "$started" -size +0 | grep . \
    || { echo "The parallel demo wrote no picture to the mounted folder." >&2; exit 1; }

step "The image works"
