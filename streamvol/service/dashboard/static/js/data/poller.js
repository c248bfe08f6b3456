// Asks for the table and the daemon's state every second, and goes on asking through an outage.
// Asking, unlike a stream of every result, costs no more when bars come faster.

import { SECOND } from "../times.js";
import { get } from "./api.js";

const LONGEST_RETRY = 5 * SECOND;
const REST_PER_WORK = 2; // A slow link or machine is left this much idle time.

export class Poller {
  #onNews;
  #onFailure;
  #cursor = null;
  #rejected = null;
  #failures = 0;
  #busy = false;
  #timer;

  /** `onFailure` returns whether to try again. */
  constructor(onNews, onFailure) {
    this.#onNews = onNews;
    this.#onFailure = onFailure;
    document.addEventListener("visibilitychange", () => this.poll());
    addEventListener("online", () => this.poll());
  }

  async poll() {
    clearTimeout(this.#timer);
    if (this.#busy || (document.hidden && this.#cursor)) return;
    const began = performance.now();
    let news;
    try {
      this.#busy = true;
      news = await this.#ask();
    } catch (error) {
      this.#failures += 1;
      if (this.#onFailure(error)) this.#after(Math.min(this.#failures * SECOND, LONGEST_RETRY));
      return;
    } finally {
      this.#busy = false;
    }
    this.#failures = 0;
    const took = performance.now() - began;
    this.#after(Math.max(SECOND - took, Math.min(REST_PER_WORK * took, LONGEST_RETRY)));
    this.#onNews(news);
  }

  async #ask() {
    const status = await get("api/status");
    const table = await get("dashboard/table", { since: this.#cursor });
    const rejected = JSON.stringify(status.rejected);
    const rejections =
      table.whole || rejected !== this.#rejected ? await get("api/rejections") : null;
    this.#cursor = table.cursor;
    this.#rejected = rejected;
    return { status, table, rejections };
  }

  #after(delay) {
    this.#timer = setTimeout(() => this.poll(), delay);
  }
}
