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

# from_npm NAME PACKAGE@VERSION... installs into a folder of that name, and runs no install script.
from_npm() {
  local prefix=${cache:?}/peers/$1
  [[ $(cat "$prefix/installed" 2>/dev/null) == "${*:2}" ]] && return
  from_debian npm npm && rm -rf "$prefix" && mkdir -p "$prefix" &&
    npm install --prefix "$prefix" --silent --ignore-scripts --no-audit --no-fund "${@:2}" >&2 &&
    echo "${*:2}" >"$prefix/installed"
}

install_public_peers() {
  from_debian skopeo skopeo || true
  from_debian docker-registry docker-registry || true
  from_debian ffmpeg ffmpeg || true
  if from_pypi nostr tests/tools/nostr.txt; then
    export LOFLEET_TEST_NOSTR_PYTHON=$cache/peers/nostr/bin/python3
  fi
  if from_npm blossom blossom-client-sdk@5.1.0 nostr-tools@2.26.1; then
    export LOFLEET_TEST_BLOSSOM_SDK=$cache/peers/blossom
  fi
}

# Kubo, and a PDS with a PLC directory. The PDS's SQLite is compiled here, against Node's own headers.
install_archive_peers() {
  local node=$cache/peers/node pds=$cache/peers/pds
  local sqlite=$pds/node_modules/better-sqlite3
  from_conda ipfs kubo=0.40.1 || true
  from_debian chromedriver chromium chromium-driver || true
  from_conda node nodejs=22 && from_npm pds @atproto/pds@0.5.35 @did-plc/server@0.0.1 || return 0
  if [[ ! -f $sqlite/build/Release/better_sqlite3.node ]]; then
    from_debian g++ g++ make &&
      node "$node/lib/node_modules/npm/node_modules/node-gyp/bin/node-gyp.js" rebuild --release \
        --silent --jobs 2 --directory "$sqlite" --nodedir "$node" >&2 || return 0
  fi
  export LOFLEET_TEST_PDS=$pds
}

install_reticulum() {
  from_debian ip iproute2 || true
  from_debian curl curl || true
  from_pypi reticulum gateway/requirements.txt || return 0
  export LOFLEET_TEST_PYTHON=$cache/peers/reticulum/bin/python3
}

# Radicle is packaged nowhere but as crates. They are built unoptimised, which is several times faster.
install_radicle() {
  local prefix=$cache/peers/radicle
  local crates=(radicle-node@0.21.1 radicle-cli@0.23.0 radicle-remote-helper@0.18.1)
  from_debian git git || true
  PATH=$prefix/bin:$PATH
  [[ $(cat "$prefix/installed" 2>/dev/null) == "${crates[*]}" ]] && return
  CARGO_TARGET_DIR=$prefix/build CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 \
    cargo install --quiet --locked --debug --root "$prefix" "${crates[@]}" >&2 || return 0
  rm -rf "$prefix/build"
  echo "${crates[*]}" >"$prefix/installed"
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

install_cluster() {
  [[ $EUID -eq 0 ]] || return 0
  install_services
  # Debian's build cannot discover Kubernetes pods.
  from_conda prometheus prometheus || true
  if [[ ! -x ${CLUSTER_TOOLS:-$HOME/.cache/test-cluster}/bin/kubelet ]] || ! command -v etcd >/dev/null; then
    tests/tools/test-cluster install >&2 || true
  fi
}

# A Python with Reticulum that needs nothing outside its own folder, so that an image can hold it.
install_image_python() {
  local prefix=$cache/peers/image-python
  if ! cmp -s gateway/requirements.txt "$prefix/requirements.txt"; then
    micromamba create -yq -p "$prefix" -c conda-forge python=3.12 pip >&2 &&
      "$prefix/bin/python3" -m pip install -q --root-user-action ignore -r gateway/requirements.txt &&
      cp gateway/requirements.txt "$prefix" || return
  fi
  export LOFLEET_TEST_IMAGE_PYTHON=$prefix
}

install_apps() {
  from_debian mkfs.ext4 e2fsprogs || true
  from_debian mount.exfat-fuse exfat-fuse exfatprogs || true
  from_debian chromedriver chromium chromium-driver || true
  from_debian strace strace || true
  from_debian git git || true
  from_debian systemctl systemd || true
  from_pypi openapi tests/tools/openapi.txt || return 0
  export LOFLEET_TEST_OPENAPI_PYTHON=$cache/peers/openapi/bin/python3
}

install_fixture_tools() {
  from_debian faketime faketime || true
  from_debian jq jq || true
  from_debian xz xz-utils || true
}

# install_for SUITE
install_for() {
  case $1 in
    lint)
      from_debian shellcheck shellcheck || true
      from_pypi linters tests/tools/linters.txt || true
      from_npm oxlint oxlint@1.99.0 || true
      from_conda actionlint actionlint=1.7.12 || true
      from_conda cargo-deny cargo-deny=0.19.0 || true
      ;;
    protocol | fleet | faults | share | long) install_services ;;
    apps)
      install_apps
      install_fixture_tools
      ;;
    overlay)
      install_services
      from_debian ip iproute2 || true
      ;;
    gateway)
      install_reticulum
      from_debian yggdrasil yggdrasil || true
      ;;
    distribution)
      install_services
      install_public_peers
      from_debian chromedriver chromium chromium-driver || true
      ;;
    archive)
      install_reticulum
      install_archive_peers
      install_fixture_tools
      ;;
    radicle)
      install_reticulum
      install_radicle
      ;;
    cluster) install_cluster ;;
    operator)
      install_cluster
      from_debian promtool prometheus || true
      install_image_python || true
      install_public_peers
      install_archive_peers
      install_for radicle
      ;;
    docs)
      install_cluster
      install_reticulum
      if from_pypi client tests/tools/client.txt; then
        export LOFLEET_TEST_CLIENT_PYTHON=$cache/peers/client/bin/python3
      fi
      ;;
    formats)
      install_cluster
      install_for radicle
      install_fixture_tools
      from_debian ffmpeg ffmpeg || true
      ;;
    package)
      install_cluster
      from_debian ip iproute2 || true
      # Its tests have no network.
      cargo fetch --quiet --locked || true
      ;;
    bench)
      install_services
      install_cluster
      install_for radicle
      from_debian nats-server nats-server || true
      from_debian syncthing syncthing || true
      ;;
  esac
}
