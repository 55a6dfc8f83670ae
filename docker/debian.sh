#!/usr/bin/env bash
# Builds the Dockerfile on Debian 13's own DOLFINx 0.9, PETSc 3.22 and Open MPI, and runs it with
# the given arguments. Needs root, mmdebstrap and buildah, but no Docker engine. Set MIRROR to use
# another Debian mirror than mmdebstrap's default.
set -euo pipefail
cd "$(dirname "$0")/.."
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
base=localhost/dolfinx-debian:13 image=localhost/dolfinx-scm:debian

for tool in mmdebstrap buildah; do
  command -v $tool >/dev/null || { echo "error: install $tool first" >&2; exit 1; }
done
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null' EXIT

if ! buildah inspect --type image $base >/dev/null 2>&1; then
  packages=(
    python3-dolfinx{,-real,-complex} python3-slepc4py{,-real,-complex}
    python3-scipy python3-dev python3-pip ca-certificates g++
  )
  container=$(buildah from scratch)
  root=$(buildah mount "$container")
  mmdebstrap --variant=apt --include="${packages[*]}" trixie "$root" ${MIRROR:+"$MIRROR"}
  # The official image's switch, in Debian's terms.
  echo 'export PETSC_DIR=/usr/lib/petscdir/petsc-complex SLEPC_DIR=/usr/lib/slepcdir/slepc-complex' \
    >"$root/usr/local/bin/dolfinx-complex-mode"
  buildah commit --rm --quiet "$container" $base
  container=
fi

# The host's certificates let pip work behind a proxy.
buildah build --build-arg BASE=$base --volume /etc/ssl/certs:/etc/ssl/certs:ro \
  --file docker/Dockerfile --tag $image .
container=$(buildah from $image)
mkdir -p results
buildah run --volume "$PWD/results:/results" "$container" -- docker/entrypoint.sh "${@:-paper}"
