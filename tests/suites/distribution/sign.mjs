// Signs the JSON list of event templates in EVENTS with the key in KEY, and prints the events.
import { finalizeEvent, nip19 } from "nostr-tools";

const key = nip19.decode(process.env.KEY).data;
console.log(JSON.stringify(JSON.parse(process.env.EVENTS).map((it) => finalizeEvent(it, key))));
