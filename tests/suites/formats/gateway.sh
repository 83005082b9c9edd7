# shellcheck shell=bash
# Two gateways that have exchanged signals by radio, each with a Radicle seed.

at() { lofleet gateway --config "$1.yaml" "${@:2}"; }

# configure NAME DIGIT PEER
configure() {
  cat >"$1.yaml" <<END
dataDir: $1
adminListen: 127.0.0.1:${2}015
radio: {port: $1-radio, region: EU868, frequencyHz: 869525000, spreadingFactor: 7, txPowerDbm: 14}
radicle: {supervise: true, listen: "127.0.0.1:${2}776"}
END
  at "$1" address >"$1.address"
}

start_radios() {
  start lofleet gateway emulate-radio roof-radio valley-radio
  eventually test -e valley-radio
}

airtime_left() { at roof status --json | jq -e .radio.airtimeLeftSeconds; }

has_bridge() { at roof status --json | jq -e "any(.radicle.bridges[]; .node == \"$1\")"; }

make_gateway() {
  configure roof 3
  configure valley 4
  echo "peers: [{name: valley, address: '$(<valley.address)'}]" >>roof.yaml
  echo "peers: [{name: roof, address: '$(<roof.address)'}]" >>valley.yaml
  # On a later boot, none of the time in between counts towards the duty cycle.
  echo earlier >~/boot
  mount --bind ~/boot /proc/sys/kernel/random/boot_id
  start_radios
  start lofleet gateway --config roof.yaml
  start lofleet gateway --config valley.yaml
  eventually at roof signal "From the roof"
  eventually at valley signal "From the valley"
  eventually prints "From the valley" at roof signals
  eventually prints "From the roof" at valley signals
  RAD_HOME=valley/radicle/home rad self --did | cut -d: -f3 >valley.node
  eventually has_bridge "$(<valley.node)"
  at roof signals --json >signals.json
  airtime_left >airtime
  stop_all
  umount /proc/sys/kernel/random/boot_id
  # These are Reticulum's and Radicle's own, and hold the paths of this machine.
  rm -rf ./*/reticulum ./*/radicle/home/node
}

read_gateway() {
  local left
  cp roof/radicle/proof proof
  prints "$(<roof.address)" at roof address
  start_radios
  start lofleet gateway --config roof.yaml
  eventually at roof status
  same signals.json at roof signals
  left=$(airtime_left)
  jq -e "$left <= . and $left > . - 60 and . < 360" airtime
  eventually has_bridge "$(<valley.node)"

  # A signal's number follows the last, or the peer would take it for one that it has.
  start lofleet gateway --config valley.yaml
  at roof signal "After the upgrade"
  eventually prints "After the upgrade" at valley signals
  cmp proof roof/radicle/proof
}
