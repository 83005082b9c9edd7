# shellcheck shell=bash
# A community as a folder, as a PostgreSQL dump and as a backup, with its members' homes, a link of each
# kind, and a signed release. `expected` holds what they must give back.

as() { lofleet --home "homes/$1" "${@:2}"; }

serve() {
  local key
  key=$(<expected/nostr-key)
  export LOFLEET_DATA=$1
  start lofleet broker --peer-listen 127.0.0.1:3014 --blossom-uploader "$key" --video-publisher "$key" \
    --follow-release "$(<expected/channel)" "${@:2}"
  eventually lofleet admin status
}

new_database() {
  database=${postgres:?}/fixture_$RANDOM$RANDOM
  psql -Xq "$postgres/postgres" -c "CREATE DATABASE ${database##*/}"
}

frames() { ffmpeg -nostdin -v error -i "$1" -an -f framemd5 - | grep -v '^#' | cut -d, -f6; }

make_release() {
  mkdir -p releases/dist
  printf '#!/bin/sh\necho one\n' >releases/dist/app
  chmod +x releases/dist/app
  lofleet release keygen releases/root --output releases/release.key
  lofleet release sign releases/dist --key-file releases/release.key --product app --version 1 >expected/channel
}

make_repositories() {
  local name
  as ada login "$(lofleet admin invite ada --admin)"
  for name in bo cy dee; do as "$name" login "$(lofleet admin invite "$name")"; done
  as ada repo create notes
  for name in bo cy; do as "$name" repo join "$(as ada repo invite notes "$(as "$name" id)")"; done

  mkdir -p expected/files/{empty,deep/er}
  echo "Plant the beans in April" >"expected/files/plan für.txt"
  printf '#!/bin/sh\n' >expected/files/run.sh
  chmod +x expected/files/run.sh
  seq 3000 >expected/files/deep/er/numbers.txt
  as ada put notes expected/files
  as ada log notes "files/plan für.txt" | cut -d' ' -f1 >expected/first-version
  as ada doc set notes plan harvest Saturday
  as ada repo revoke notes "$(as cy id)"
  echo "Plant the beans in May" >"expected/files/plan für.txt"
  as ada put notes expected/files
  as bo doc set notes plan place "The north field"
  mkdir synced
  place_folder
  as bo folder notes /srv

  as ada repo create compacted
  as ada put compacted expected/files/run.sh
  as ada doc set compacted list oats bought
  as ada repo compact compacted
  as ada device setup --name laptop >expected/phrase
  as ada sync notes
  as ada repo federate notes
}

make_links() {
  mkdir links
  lofleet admin invite eve >links/invitation
  as ada repo invite notes "$(as dee id)" --read-only >links/repository
  as ada share notes files/deep/er/numbers.txt >links/file
  as ada device code >links/device
  as ada repo token compacted >links/overlay
}

make_public_data() {
  ffmpeg -v error -f lavfi -i testsrc=d=2:s=64x48:r=5 -c:v libx264 -pix_fmt yuv420p expected/film.mp4
  as ada video publish expected/film.mp4 --copy --viewer anyone --server localhost:3012 >expected/film
  as ada blob put expected/files/run.sh --server localhost:3012
  as ada release publish releases/dist --server localhost:3012
  eventually as bo release fetch "$(<expected/channel)" releases/download --url localhost:3012
  as bo release apply "$(<expected/channel)" releases/download --to releases/installed --restart true
}

make_community() {
  # The links have expired by now, so a reader that did not set the clock would fail.
  set_clock $(($(date +%s) - 30 * 86400))
  mkdir expected postgres
  as ada blob key >expected/nostr-key
  make_release
  serve broker
  make_repositories
  make_links
  make_public_data
  lofleet admin quota member bo 10Gi
  lofleet admin members --json >expected/members.json
  lofleet admin usage --json >expected/usage.json
  as ada log notes --json >expected/log.json
  as ada repo members notes --json >expected/repository-members.json
  lofleet admin recovery-kit >kit.txt
  lofleet admin backup "$PWD/backup"
  as bo sync notes
  stop_all
  prints queued as bo doc set notes plan offline "Written with no broker"

  new_database
  cp -a broker postgres/data
  lofleet admin move --data postgres/data --to-database "$database"
  pg_dump --no-owner "$database" >postgres/dump.sql
  rm postgres/data/metadata.sqlite*
}

# has_everything HOME
has_everything() {
  as "$1" get notes files -o got
  diff -r expected/files got
  test -x got/run.sh
  as "$1" get notes "files/plan für.txt" --version "$(<expected/first-version)" -o first.txt
  prints April cat first.txt
  prints Saturday as "$1" doc get notes plan harvest
  prints "The north field" as "$1" doc get notes plan place
  same expected/log.json as "$1" log notes
  rm -r got first.txt
}

# A member who has nothing but the phrase gets it all from the broker.
serves_everything() {
  same expected/members.json lofleet admin members
  same expected/usage.json lofleet admin usage
  lofleet admin scrub
  prints "asked for by $(as ada id)" lofleet admin overlay list
  as new device recover localhost --phrase-file expected/phrase --keep-devices
  has_everything new
  same expected/repository-members.json as new repo members notes
  as new get compacted run.sh
  cmp run.sh expected/files/run.sh
  prints bought as new doc get compacted list oats

  as new blob get "$(sha256sum <run.sh | cut -c-64)" --server localhost:3012 -o blob
  cmp blob run.sh
  eventually as new release fetch "$(<expected/channel)" fetched --url localhost:3012
  cmp fetched/app releases/dist/app
  start lofleet --home homes/new video play "$(<expected/film)" --server localhost:3012 >player
  eventually grep m3u8 player
  frames "$(<player)" >played
  test -s played
  frames expected/film.mp4 | diff - played
}

read_broker() {
  serve broker
  serves_everything
}

read_postgres() {
  new_database
  psql -Xq -v ON_ERROR_STOP=1 -f postgres/dump.sql "$database" >/dev/null
  serve postgres/data --database "$database"
  serves_everything
}

read_backup() {
  rm -r broker postgres
  lofleet admin restore backup --secret-file kit.txt --data restored
  cp kit.txt restored/secret
  serve restored
  serves_everything
}

read_homes() {
  has_everything ada
  has_everything bo
  prints "$(<expected/phrase)" as ada device phrase
  prints "$(<expected/nostr-key)" as ada blob key

  serve broker
  # Only the folder's index can tell that this file was deleted, and is not just yet to come.
  rm synced/files/run.sh
  as bo folder notes /srv
  refuses run.sh as ada get notes files/run.sh
  diff -r -x run.sh expected/files synced/files
  prints "Written with no broker" as ada doc get notes plan offline
  refuses revoked as cy doc set notes plan place elsewhere
}

# Whoever syncs first upgrades the repository, and here that is no owner.
read_membership() {
  serve broker
  as bo sync notes
  as dee repo join "$(<links/repository)"
  as eve login "$(<links/invitation)"
  as eve repo join "$(as ada repo invite notes "$(as eve id)")"
  has_everything eve
  as paired device pair "$(<links/device)" --name phone
  as ada repo revoke notes "$(as bo id)"
  as ada device remove phone
  echo new >new.txt
  prints "on the broker" as eve put notes new.txt
  refuses revoked as bo sync notes
  refuses revoked as cy sync notes
  refuses denied as paired sync notes
  refuses new.txt as bo get notes new.txt
  as ada repo compact notes
  as dee get notes new.txt -o got.txt
  cmp new.txt got.txt
  as dee get notes files -o got
  diff -r expected/files got
  prints "Written with no broker" as dee doc get notes plan offline
  as ada doc set compacted list rye bought
  prints oats as ada doc get compacted list
  lofleet admin scrub
  lofleet admin usage --json >before.json
  as ada repo delete compacted --yes
  (($(lofleet admin usage --json | jq '[.overlays[].bytes] | add') < $(jq '[.overlays[].bytes] | add' before.json)))
}

# Bo upgrades on a broker that lacks the end of each log, and so Dee's invitation and Cy's revocation.
read_rivals() {
  [[ ${fixture:?} == */0.1.0/* ]] || return 0
  cp -a broker behind
  python3 -c 'import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.execute(sys.argv[2], [b""]); db.commit()' \
    behind/metadata.sqlite "UPDATE events SET body = ?, expiry = 0 WHERE position > 2
      AND position = (SELECT max(position) FROM events AS others WHERE topic = events.topic)"
  serve behind
  echo apart | tee apart.txt >together.txt
  as bo put notes apart.txt
  as cy sync notes || true
  refuses apart.txt as cy get notes apart.txt
  stop_all

  serve broker
  as ada put notes together.txt
  as bo sync notes
  as dee repo join "$(<links/repository)"
  for name in ada bo dee; do
    same expected/repository-members.json as "$name" repo members notes
    as "$name" get notes apart.txt -o got.txt
    as "$name" get notes together.txt -o got.txt
    prints "Written with no broker" as "$name" doc get notes plan offline
    prints 1 jq length <(as "$name" log notes apart.txt --json)
  done
}

read_links() {
  serve broker
  as eve login "$(<links/invitation)"
  as dee repo join "$(<links/repository)"
  has_everything dee
  lofleet fetch "$(<links/file)"
  cmp numbers.txt expected/files/deep/er/numbers.txt
  as paired device pair "$(<links/device)"
  has_everything paired
  lofleet admin overlay list --json >before.json
  lofleet admin overlay add "$(<links/overlay)"
  (($(lofleet admin overlay list --json | jq length) > $(jq length before.json)))
}

read_releases() {
  local channel
  channel=$(<expected/channel)
  as new release verify "$channel" releases/dist
  as bo release apply "$channel" releases/download --to releases/installed --restart false
  prints one releases/installed/current/app

  # The root signs a new list, the old key a new release, and the home remembers how far it has come.
  lofleet release keygen releases/root
  mkdir two older
  echo two | tee two/app >older/app
  lofleet release sign older --key-file releases/release.key --product app --version 0 --sequence 1
  refuses older as bo release verify "$channel" older
  prints "$channel" lofleet release sign two --key-file releases/release.key --keys-file releases/root/keys.json \
    --product app --version 2
  as bo release apply "$channel" two --to releases/installed --restart true
  cmp two/app releases/installed/current/app
}
