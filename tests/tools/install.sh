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

# from_pypi NAME REQUIREMENTS_FILE installs into a Python of that name.
from_pypi() {
  local prefix=${cache:?}/peers/$1
  cmp -s "$2" "$prefix/requirements.txt" && return
  python3 -c 'import ensurepip' 2>/dev/null || from_debian python3-venv python3-venv || return
  python3 -m venv --clear "$prefix" && "$prefix/bin/pip" install -q -r "$2" >&2 &&
    cp "$2" "$prefix/requirements.txt"
}

install_reticulum() {
  from_debian ip iproute2 || true
  from_debian curl curl || true
  from_pypi reticulum gateway/requirements.txt || return 0
  export LOFLEET_TEST_PYTHON=$cache/peers/reticulum/bin/python3
}

install_services() {
  from_debian curl curl || true
  from_debian nginx nginx-light || true
  from_debian mkfs.ext4 e2fsprogs || true
  from_conda minio minio-server || true
  from_conda weed seaweedfs || true
  # Debian keeps the server's programs off the path.
  compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || from_debian initdb postgresql || true
  local folder
  for folder in /usr/lib/postgresql/*/bin; do
    PATH=$folder:$PATH
  done
}
