// One series' recent results: its history, then each new one from the stream.

import { SECOND } from "../format.js";
import { get, openStream } from "./api.js";

const REOPEN_AFTER = 5 * SECOND;

export class Track {
  results = []; // Oldest first, each in its last revision.
  truth = null; // In the demo, the true volatility by the bar's time.
  loaded = false;
  #onChange;
  #socket = null;
  #opened = -Infinity;
  #arrivals = null; // What the stream gives while the history is on its way.
  #inStep = false; // Whether the stream's next result follows on from those held.
  #loadFailed = false;
  #closed = false;

  constructor(row, span, knowsTruth, onChange) {
    this.row = row;
    this.span = span;
    this.truth = knowsTruth ? new Map() : null;
    this.#onChange = onChange;
    this.keepUp();
  }

  /** Call whenever the daemon has answered. With no stream, the history is asked for instead. */
  keepUp() {
    if (!this.#socket && performance.now() - this.#opened > REOPEN_AFTER) this.#open();
    const last = this.results.at(-1);
    const behind = last?.seq !== this.row.seq || last?.revision !== this.row.revision;
    if (behind && (!this.#socket || this.#loadFailed)) this.#load();
  }

  close() {
    this.#closed = true;
    const socket = this.#socket;
    // The browser reports an error if a socket is closed before it has opened.
    if (socket?.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket?.close();
  }

  #open() {
    this.#opened = performance.now();
    this.#inStep = false;
    this.#socket = openStream(this.row.symbol);
    this.#socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    this.#socket.onclose = () => (this.#socket = null);
  }

  #receive(frame) {
    const { symbol, interval } = this.row;
    const results = frame.filter((each) => each.symbol === symbol && each.interval === interval);
    if (this.#closed || !results.length) return;
    if (this.#arrivals) this.#arrivals.push(...results);
    else if (!this.#inStep || !results.every((result) => this.#add(result))) this.#load();
    else this.#changed(results.length);
  }

  /** Returns false if bars before it are missing, or may have been revised. */
  #add(result) {
    const last = this.results.at(-1);
    const later = last ? Date.parse(result.time) - Date.parse(last.time) : 1;
    if (later < 0 || (later === 0 && result.revision <= last.revision)) return true;
    if (later === 0) {
      if (result.seq !== last.seq || result.close === last.close) return false;
      this.results.pop();
    } else if (last && result.seq !== last.seq + 1) return false;
    this.results.push(result);
    return true;
  }

  async #load() {
    if (this.#arrivals) return;
    const { symbol, interval } = this.row;
    const arrivals = (this.#arrivals = []);
    try {
      this.results = await get("api/history", { symbol, interval, limit: this.span });
      this.#inStep = arrivals.every((result) => this.#add(result));
      this.#loadFailed = false;
      this.loaded = true;
    } catch {
      this.#inStep = false;
      this.#loadFailed = true; // The poller tells of an outage, and calls `keepUp` after it.
      return;
    } finally {
      this.#arrivals = null;
    }
    this.#changed(this.results.length);
  }

  async #changed(newBars) {
    this.results.splice(0, this.results.length - this.span);
    if (this.truth) await this.#learnTruth(newBars);
    if (!this.#closed) this.#onChange();
  }

  async #learnTruth(newBars) {
    // The simulation may be a few bars ahead of the results.
    const query = { symbol: this.row.symbol, limit: newBars + 10 };
    const found = await get("dashboard/truth", query).catch(() => ({}));
    for (const [time, sigma] of Object.entries(found)) this.truth.set(time * SECOND, sigma);
    const oldest = Date.parse(this.results[0]?.time);
    for (const time of this.truth.keys()) if (time < oldest) this.truth.delete(time);
  }
}
