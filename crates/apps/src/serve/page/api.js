// Calls to the local API. The token is kept for this origin alone, and leaves the address at once.

const RECONNECT_MS = 2000;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function setToken(token) {
  localStorage.setItem("token", token.trim());
}

export function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    setToken(token);
    history.replaceState(null, "", "/");
  }
}

async function request(path, { headers, ...options }) {
  const token = encodeURIComponent(localStorage.getItem("token") ?? "");
  const response = await fetch(`/v0${path}`, { ...options, headers: { ...headers, Authorization: `Bearer ${token}` } })
    .catch(() => {
      throw new Error("Lofleet does not answer. Is `lofleet serve` running?");
    });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).error);
  return response;
}

// `body` is a File, or else becomes JSON.
export async function call(method, path, body, headers = {}) {
  if (body !== undefined && !(body instanceof File)) {
    [body, headers] = [JSON.stringify(body), { ...headers, "Content-Type": "application/json" }];
  }
  return (await request(path, { method, body, headers })).json();
}

// Calls `changed` whenever the stream says anything or breaks, until `signal` ends it.
export async function follow(path, signal, changed) {
  while (!signal.aborted) {
    try {
      const reader = (await request(path, { signal })).body.getReader();
      while (!(await reader.read()).done) changed();
    } catch {
      // The next refresh says why.
    }
    changed();
    await new Promise((resume) => setTimeout(resume, RECONNECT_MS));
  }
}
