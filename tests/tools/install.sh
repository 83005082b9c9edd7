# shellcheck shell=bash
# Installs the real programs that the suites run against. Each function fails when it cannot, and
# the tests that need the program then say that they are skipped.

# from_debian PROGRAM PACKAGE...
from_debian() {
  command -v "$1" >/dev/null && return
  [[ $EUID -eq 0 ]] && command -v apt-get >/dev/null || return 1
  # RUNLEVEL=1 keeps a package from starting its service.
  apt-get update -qq &&
    RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive apt-get install -yqq --no-install-recommends "${@:2}" >&2
}

# from_conda PROGRAM PACKAGE
from_conda() {
  local prefix=${cache:?}/peers/$1
  PATH=$prefix/bin:$PATH
  [[ -x $prefix/bin/$1 ]] && return
  command -v micromamba >/dev/null || {
    command -v "$1" >/dev/null
    return
  }
  micromamba create -yq -p "$prefix" -c conda-forge "$2" >&2
}

install_services() {
  from_debian curl curl || true
  from_conda minio minio-server || true
}
