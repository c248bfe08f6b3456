// Requests to the daemon, with its token if there is one.

import { SECOND } from "../times.js";
import { recall, remember } from "../storage.js";

const PATIENCE = 10 * SECOND;
// Two daemons behind one proxy share the tab's storage.
const TOKEN_NAME = `token:${location.pathname}`;

let token = recall("sessionStorage", TOKEN_NAME);

export class Refused extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

/** Why a request failed, as the end of a sentence. */
export function causeOf(error) {
  if (error instanceof Refused) return error.message || `the answer was HTTP ${error.status}`;
  return error.name === "TimeoutError"
    ? "the daemon did not answer"
    : "the daemon cannot be reached";
}

export const hasToken = () => Boolean(token);

export function useToken(given) {
  token = given;
  remember("sessionStorage", TOKEN_NAME, token);
}

function addressOf(path, query) {
  const address = new URL(path, location);
  address.search = Object.entries(query)
    .filter(([, value]) => value)
    .map(([name, value]) => `${name}=${encodeURIComponent(value)}`)
    .join("&");
  return address;
}

export async function get(path, query = {}) {
  const fitsHeader = token && /^[ -~]+$/.test(token);
  const reply = await fetch(addressOf(path, fitsHeader ? query : { ...query, token }), {
    headers: fitsHeader ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE),
  });
  if (reply.ok) return reply.json();
  // The daemon gives its reason in JSON. A proxy's page is not worth showing.
  const reason = await reply.json().catch(() => null);
  throw new Refused(reply.status, reason?.error);
}

export function openStream(symbol) {
  const address = addressOf("stream", { symbols: symbol, token });
  address.protocol = address.protocol.replace("http", "ws");
  return new WebSocket(address);
}
