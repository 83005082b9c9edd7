# shellcheck shell=bash
# An instance of the archive, and the home of a publisher who is signed in to it. One of her items is
# recorded, and one waits for her PDS. Making it takes a PDS, so suite `archive` fills ~/instance.

make_archive() {
  cp -r ~/instance/. .
  rm -r data/reticulum
}

archive() { lofleet --home home archive "$@"; }

archive_status() { lofleet gateway --config gateway.yaml status --json | jq .archive; }

# With neither a PDS nor Kubo to ask.
read_archive() {
  start lofleet gateway --config gateway.yaml
  eventually same items.json archive list
  prints "A recorded note" archive list
  eventually same status.json archive_status
  archive logout
}
