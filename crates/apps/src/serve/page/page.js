// The page of `lofleet serve`. Names come from other members, so they only ever become text nodes.

import { call, follow, setToken, takeTokenFromAddress } from "/api.js";

const ROWS_AT_ONCE = 500;
const QUEUED_SHOWN = 5;
const POLL_MS = 2000;

const $ = (id) => document.getElementById(id);
const view = { repo: null, folder: "", rows: ROWS_AT_ONCE, me: "", standing: null, entries: [], stream: null };
const drawn = new Map();

const inRepo = (rest = "") => `/repos/${encodeURIComponent(view.repo)}${rest}`;
const atFile = (name) => inRepo(`/files/${encodeURIComponent(name)}`);
const lastPart = (name) => name.slice(name.lastIndexOf("/") + 1);

// Control and direction characters could make one name look like another.
function printable(text) {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function action(text, ariaLabel, work) {
  return element("button", { type: "button", className: "text", ariaLabel, onclick: reporting(work) }, text);
}

function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 4);
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
}

const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

// Redraws only what has changed, and keeps the keyboard's place.
function draw(id, data, make) {
  const text = JSON.stringify(data);
  if (drawn.get(id) === text) return;
  drawn.set(id, text);
  const focused = $(id).contains(document.activeElement) && document.activeElement.ariaLabel;
  $(id).replaceChildren(...make());
  if (focused) ([...$(id).querySelectorAll("button")].find((it) => it.ariaLabel === focused) ?? $("path")).focus();
}

function report(error) {
  const isLocked = error.status === 401;
  if (isLocked) {
    view.stream?.abort();
    view.repo = null;
    [$("unlock").hidden, $("main").hidden, $("chooser").hidden] = [false, true, true];
    $("token").focus();
  }
  const locked = localStorage.getItem("token") ? "That is not the token." : "";
  $("problem").textContent = isLocked ? locked : printable(error.message);
}

// For what the user does.
function reporting(work) {
  return async (event) => {
    event?.preventDefault();
    $("problem").textContent = $("news").textContent = "";
    await work().catch(report);
  };
}

// For what runs by itself: one at a time, and once more if it was asked for meanwhile.
function repeatable(work) {
  let [isRunning, isDue, failure] = [false, false, null];
  return async () => {
    isDue = true;
    if (isRunning) return;
    for (isRunning = true; isDue && view.repo !== null; ) {
      isDue = false;
      try {
        await work();
        if (failure === $("problem").textContent) $("problem").textContent = "";
      } catch (error) {
        report(error);
        failure = $("problem").textContent;
      }
    }
    isRunning = false;
  };
}

const refreshFiles = repeatable(async () => {
  const { repo, folder } = view;
  const [{ entries }, members] = await Promise.all([
    call("GET", inRepo(`/files?folder=${encodeURIComponent(folder)}`)),
    call("GET", inRepo("/members")),
  ]);
  if (repo !== view.repo || folder !== view.folder) return;
  view.entries = entries;
  drawFiles();
  draw("members", members, () => members.map(({ key, role }) =>
    element("li", { title: key }, element("code", {}, `${key.slice(0, 12)}…`), ` ${role}`, key === view.me ? " (you)" : "")));
});

const refreshStanding = repeatable(async () => {
  const standing = await call("GET", inRepo());
  if (standing.name !== view.repo) return;
  view.standing = standing;
  $("invite").hidden = standing.role !== "owner";
  $("upload").hidden = !mayWrite();
  drawStanding(standing);
  drawFiles();
});

const mayWrite = () => ["owner", "writer", undefined].includes(view.standing?.role);

function drawStanding({ connection, queued, queuedItems, queuedItemCount, notices, communities }) {
  let state = queued ? "Sending your changes." : "Up to date.";
  if (notices.length) state = `Note: ${notices.join("; ")}.`;
  if (connection.problem) state = `Your changes wait: ${connection.problem}`;
  if (!connection.online) state = connection.problem ? `Offline: ${connection.problem}` : "Connecting.";
  $("state").className = connection.online && !connection.problem && !notices.length ? "good" : "warning";
  draw("state", state, () => [printable(state)]);
  const lines = queuedItems.slice(0, QUEUED_SHOWN).map(({ kind, name }) =>
    `Queued: ${printable(name)}${kind === "removed" ? " (removed)" : ""}`);
  if (queuedItemCount > QUEUED_SHOWN) lines.push(`and ${queuedItemCount - QUEUED_SHOWN} more`);
  draw("queued", lines, () => lines.map((line) => element("li", {}, line)));
  draw("communities", communities, () => communities.map(({ key, address, hasMyChanges, reachable, refusal }) =>
    element("li", { title: key },
      element("code", {}, printable(address ?? `${key.slice(0, 12)}…`)),
      hasMyChanges ? " has your changes" : " has not confirmed your changes",
      reachable ? "" : " (out of reach)",
      refusal ? `, and refuses you: ${printable(refusal)}` : "")));
}

function drawFiles() {
  const parts = view.folder ? view.folder.split("/") : [];
  draw("path", [view.repo, view.folder], () => [view.repo, ...parts].flatMap((part, depth) => {
    const text = printable(part);
    const up = () => openFolder(parts.slice(0, depth).join("/"));
    return depth === parts.length ? [element("bdi", {}, text)] : [action(text, `Up to ${text}`, up), " / "];
  }));
  const shown = view.entries.slice(0, view.rows);
  const rights = { write: mayWrite(), share: view.standing?.allowsSharing ?? true };
  draw("files", [view.repo, shown, rights], () => shown.map((entry) => row(entry, rights)));
  [$("empty").hidden, $("table").hidden] = [shown.length > 0, shown.length === 0];
  $("more").hidden = view.entries.length <= view.rows;
}

function row({ name, kind, bytes, time }, rights) {
  const [text, isFile] = [printable(lastPart(name)), kind === "file"];
  const cells = [
    [isFile ? action(text, `Download ${text}`, () => download(name)) : action(`${text}/`, `Open ${text}`, () => openFolder(name))],
    [isFile ? size(bytes) : ""],
    [isFile ? when(time) : ""],
    [
      isFile && rights.share ? action("Share", `Share ${text}`, () => share(name)) : "",
      rights.write ? action("Remove", `Remove ${text}`, () => remove(name)) : "",
    ],
  ];
  return element("tr", {}, ...cells.map((children) => element("td", {}, ...children)));
}

async function openFolder(folder) {
  Object.assign(view, { folder, rows: ROWS_AT_ONCE });
  $("path").focus();
  await refreshFiles();
}

async function download(name) {
  $("news").textContent = `Fetching ${printable(lastPart(name))}…`;
  const { url } = await call("POST", inRepo("/downloads"), { name }).finally(() => ($("news").textContent = ""));
  element("a", { href: url, download: "" }).click();
}

async function upload(files) {
  const places = files.map((file) => atFile(view.folder ? `${view.folder}/${file.name}` : file.name));
  let done = 0;
  for (const [at, file] of files.entries()) {
    $("news").textContent = `Adding ${printable(file.name)} (${at + 1} of ${files.length})…`;
    const old = view.entries.find(({ name }) => lastPart(name) === file.name)?.commit;
    if (old && !confirm(`Replace ${printable(file.name)}? The old version stays in the history.`)) continue;
    try {
      await call("PUT", places[at], file, old ? { "If-Match": `"${old}"` } : { "If-None-Match": "*" });
      done += 1;
    } catch (error) {
      report(error);
    }
  }
  $("news").textContent = `Added ${done} of ${files.length}.`;
}

async function remove(name) {
  if (!confirm(`Remove ${printable(lastPart(name))} for everyone? It stays in the history.`)) return;
  await call("DELETE", atFile(name));
}

async function share(name) {
  const { link, expires } = await call("POST", inRepo("/shares"), { name });
  showLink(`Until ${when(expires)}, anyone with this link can get ${printable(lastPart(name))} with “lofleet fetch”.`, link);
}

function showLink(about, link) {
  [$("about").textContent, $("link").value, $("copy").textContent] = [about, link, "Copy"];
  $("dialog").showModal();
  $("link").select();
}

async function start(wanted) {
  takeTokenFromAddress();
  const [me, repos] = await Promise.all([call("GET", "/me"), call("GET", "/repos")]);
  const names = repos.map(({ name }) => name);
  const repo = names.includes(wanted) ? wanted : names[0] ?? null;
  $("me").value = view.me = me.key;
  draw("repos", names, () => names.map((value) => element("option", { value }, printable(value))));
  [$("unlock").hidden, $("main").hidden] = [true, false];
  for (const id of ["chooser", "browser", "sync", "people"]) $(id).hidden = repo === null;
  view.stream?.abort();
  Object.assign(view, { repo, folder: "", rows: ROWS_AT_ONCE, standing: null, entries: [], stream: new AbortController() });
  if (repo === null) return;
  $("repos").value = repo;
  localStorage.setItem("repo", repo);
  follow(inRepo("/changes"), view.stream.signal, refresh);
}

function refresh() {
  refreshFiles();
  refreshStanding();
}

$("unlock").onsubmit = reporting(async () => {
  setToken($("token").value);
  $("token").value = "";
  await start(localStorage.getItem("repo"));
});
$("repos").onchange = reporting(() => start($("repos").value));
$("upload").onclick = () => $("picker").click();
$("picker").onchange = reporting(() => {
  const files = [...$("picker").files];
  $("picker").value = "";
  return upload(files);
});
$("more").onclick = () => {
  view.rows += ROWS_AT_ONCE;
  drawFiles();
};
$("invite").onsubmit = reporting(async () => {
  const { link } = await call("POST", inRepo("/invitations"), { key: $("invitee").value, role: $("role").value });
  $("invite").reset();
  refresh();
  showLink("Send them this link. Only they can open it.", link);
});
$("add").onsubmit = reporting(async () => {
  const text = $("addition").value.trim();
  const { name } = await call("POST", "/repos", /lofleet:\w+:/i.test(text) ? { link: text } : { name: text });
  $("add").reset();
  await start(name);
});
$("copy").onclick = reporting(async () => {
  await navigator.clipboard.writeText($("link").value);
  $("copy").textContent = "Copied";
});
// No event says that a broker has confirmed something.
setInterval(() => {
  const isSettled = view.standing?.communities.every((it) => it.hasMyChanges) && view.standing.role !== "invited";
  if (!isSettled && !document.hidden) refresh();
}, POLL_MS);

window.onhashchange = reporting(() => start(localStorage.getItem("repo")));
window.onhashchange();
