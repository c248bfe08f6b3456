// A run of one series' results: its latest, kept up from the stream, or those up to a past time.

import { SECOND } from "../times.js";
import { get, openStream } from "./api.js";

const REOPEN_AFTER = 5 * SECOND;

const versionOf = ({ seq, revision }) => `${seq} ${revision}`;

export class Track {
  results = []; // Oldest first, each in its last revision.
  truth = null; // In the demo, the true volatility by the bar's time.
  loaded = false;
  failure = null; // Why the last request for its history failed, if it did.
  #onChange;
  #socket = null;
  #opened = -Infinity;
  #arrivals = null; // What the stream gives while the history is on its way.
  #inStep = false; // Whether the stream's next result follows on from those held.
  #loadedAt = null; // The series' latest bar and revision when its history was last asked for.
  #closed = false;

  /** It holds `span` bars, up to the time `until`, or up to the latest if that is null. */
  constructor({ row, span, until }, knowsTruth, onChange) {
    this.row = row;
    this.span = span;
    this.until = until;
    this.truth = knowsTruth ? new Map() : null;
    this.#onChange = onChange;
    this.keepUp();
  }

  /** Call whenever the daemon has answered. With no stream, the history is asked for instead. */
  keepUp() {
    const isLive = this.until === null;
    if (isLive && !this.#socket && performance.now() - this.#opened > REOPEN_AFTER) this.#open();
    else if (!this.loaded || this.failure) this.#load();
    // Any change to the past gives the latest bar a new revision.
    else if (
      !this.#socket &&
      (isLive || this.row.revision) &&
      this.#loadedAt !== versionOf(this.row)
    )
      this.#load();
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
    this.#socket.onclose = () => {
      this.#socket = null;
      if (!this.#closed && !this.loaded) this.#load();
    };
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
    const end = this.until === null ? null : new Date(this.until).toISOString();
    this.#loadedAt = versionOf(this.row);
    try {
      this.results = await get("api/history", { symbol, interval, end, limit: this.span });
      this.#inStep = arrivals.every((result) => this.#add(result));
      this.failure = null;
      this.loaded = true;
    } catch (error) {
      this.#inStep = false;
      this.failure = error;
    } finally {
      this.#arrivals = null;
    }
    this.#changed(this.results.length);
  }

  async #changed(newBars) {
    this.results.splice(0, this.results.length - this.span);
    if (this.truth && !this.failure) await this.#learnTruth(newBars);
    if (!this.#closed) this.#onChange();
  }

  async #learnTruth(newBars) {
    // The simulation may be a few bars ahead of the results.
    const query = { symbol: this.row.symbol, limit: this.until === null && newBars + 10 };
    const found = await get("dashboard/truth", query).catch(() => ({}));
    for (const [time, sigma] of Object.entries(found)) this.truth.set(time * SECOND, sigma);
    const oldest = Date.parse(this.results[0]?.time);
    for (const time of this.truth.keys()) if (time < oldest) this.truth.delete(time);
  }
}
