# shellcheck shell=bash
# What the fixtures' scripts share. They run in ~/fixture, and any command that fails is the test's failure.

set -E
trap 'echo "failed at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
started=()

# Sets the wall clock of all that starts from now on to a Unix time.
set_clock() {
  unset LD_PRELOAD FAKETIME
  # libfaketime names a semaphore after a process's id, and often leaves it behind. Every shell has the
  # same ids, and the wrapper fails on a name that is taken, so it runs once, in an empty /dev/shm.
  if [[ ! -v faketime_library ]]; then
    mount -t tmpfs tmpfs /dev/shm
    faketime_library=$(faketime now printenv LD_PRELOAD)
  fi
  FAKETIME=$(printf %+d $(($1 - $(date +%s))))
  LD_PRELOAD=$faketime_library
  export FAKETIME LD_PRELOAD FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1 FAKETIME_DISABLE_SHM=1
}

begin() {
  ! mountpoint -q /srv || umount /srv
  cd && rm -rf fixture && mkdir fixture && cd fixture || return
}

pack() {
  stop_all
  date +%s >made
  tar -c --sort=name --owner=0 --group=0 --numeric-owner . | xz -6 >"$1"
}

# Invitations, links and releases expire, so the clock goes back to an hour after it was made.
unpack() {
  begin
  tar -xJf "${fixture:?}" --warning=no-timestamp
  [[ -e real-clock ]] || set_clock $(($(<made) + 3600))
  [[ ! -d synced ]] || place_folder
}

# A synced folder is known by its path, so it gets the same one each time. The shell has its own mounts.
place_folder() { mount --bind synced /srv; }

start() {
  "$@" &
  started+=($!)
}

stop_all() {
  local id
  for id in "${started[@]}"; do
    kill "$id"
    wait "$id" || true
  done
  started=()
}

eventually() {
  local deadline=$((SECONDS + 180))
  until "$@" &>/dev/null; do
    ((SECONDS < deadline)) || { "$@" || return; }
    sleep 0.2
  done
}

# prints TEXT COMMAND... succeeds if the command does, with that text in its output.
prints() {
  local output
  output=$("${@:2}") && [[ $output == *"$1"* ]] && return
  printf '%s\n' "expected $1 in:" "$output" >&2
  return 1
}

# refuses TEXT COMMAND... succeeds if the command fails, with that text in its message.
refuses() {
  local output
  ! output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] && return
  printf '%s\n' "expected the refusal $1 in:" "$output" >&2
  return 1
}

# same FILE COMMAND... compares JSON with what the maker saved. Objects may have gained fields since.
same() {
  "${@:2}" --json >now.json || return
  jq -en --slurpfile old "$1" --slurpfile new now.json '
    def has_all($old): . as $new | if $old | type == "object" then
      all($old | keys[]; . as $key | $new[$key] | has_all($old[$key]))
    elif $old | type == "array" then
      length == ($old | length) and all($old | keys[]; . as $at | $new[$at] | has_all($old[$at]))
    else . == $old end;
    $old[0] != null and ($new[0] | has_all($old[0]))' >/dev/null || { diff <(jq . "$1") <(jq . now.json) && false; }
}
