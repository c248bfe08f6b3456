// A run of one book's published results: its latest, or those up to a past time.

import { get } from "./api.js";

export const versionOf = ({ time, revision }) => `${time} ${revision}`;

/** The forecast for one bar, to which the limit and the backtest apply. */
export const nextBar = ({ forecasts }) => forecasts.find(({ h }) => h === 1);

export class BookTrack {
  results = []; // Oldest first.
  loaded = false;
  failure = null; // Why the last request failed, if it did.
  #onChange;
  #loadedAt = null; // The book's latest version when it was last asked for.
  #busy = false;

  /** It holds `span` results, up to the time `until`, or up to the latest if that is null. */
  constructor({ book, span, until }, onChange) {
    this.book = book;
    this.span = span;
    this.until = until;
    this.#onChange = onChange;
  }

  /** Call with the book's latest result. Only that one is ever revised. */
  async keepUp(latest) {
    const isBehind = this.until === null && this.#loadedAt !== versionOf(latest);
    if (this.#busy || (this.loaded && !isBehind)) return;
    try {
      this.#busy = true;
      // Until a member has a bar, a book has a result with no time, and no past.
      this.results = latest.time === null ? [latest] : await this.#extended();
      [this.loaded, this.failure, this.#loadedAt] = [true, null, versionOf(latest)];
    } catch (error) {
      this.failure = error;
    } finally {
      this.#busy = false;
    }
    this.#onChange();
  }

  async #extended() {
    const found = await get("dashboard/books/history", {
      book: this.book,
      start: this.results.at(-1)?.time,
      end: this.until !== null && new Date(this.until).toISOString(),
      limit: this.span,
    });
    const first = Date.parse(found[0]?.time);
    const kept = this.results.filter(({ time }) => !(Date.parse(time) >= first));
    return [...kept, ...found].filter(({ time }) => time !== null).slice(-this.span);
  }
}
