// Every series' latest figures, and their order in the table.

import { DAY, SECOND, intervalLength } from "../format.js";
import { nearestRisk } from "./columns.js";

const byText = new Intl.Collator("en", { numeric: true }).compare;

const SORT_VALUES = {
  symbol: (row) => row.rank,
  close: (row) => row.close,
  sigma: (row) => row.sigma,
  change: (row) => row.change,
  risk: (row) => row.risk,
  flags: (row, now) => row.labels(now).length,
  age: (row) => -row.heard,
};

const LONGEST_SESSION = 36_000 * SECOND; // Of the markets that shut for over a long weekend.

class Market {
  closures = []; // The latest first.

  /** The time since which it has been open for so long. */
  openFor(length, now) {
    for (const [start, end] of this.closures) {
      if (start >= now) continue;
      if (now - end >= length) break;
      length -= Math.max(now - end, 0);
      now = start;
    }
    return now - length;
  }
}

class Row {
  seq = 0;
  revision = 0;
  decimals = 2; // The most that its prices have been seen with.

  constructor(symbol, interval) {
    this.symbol = symbol;
    this.interval = interval;
    this.length = intervalLength(interval);
    this.searchText = symbol.toLowerCase();
  }

  /** Two bars are overdue; or, for bars of a day or more, one, and more than a long weekend. */
  isStale(now) {
    const allowed = 3 * this.length + 10 * SECOND;
    if (this.length < DAY) return this.heard < this.market.openFor(allowed, now);
    const lastSession = this.market.openFor(LONGEST_SESSION, now);
    return this.heard < Math.min(now - this.length - 4 * DAY, lastSession);
  }

  get isWarming() {
    return this.sigma === null;
  }

  labels(now) {
    const states = [this.isStale(now) && "stale", this.isWarming && "warming"];
    return [...states.filter(Boolean), ...this.flags];
  }

  /** The chosen series hears of a bar before the table does, and the two must agree. */
  catchUp(results, changeBars) {
    const latest = results.at(-1);
    if (!latest || (latest.seq - this.seq || latest.revision - this.revision) <= 0) return;
    const { seq, revision, close, flags, filter } = latest;
    const earlier = results.at(-1 - changeBars)?.filter.sigma_annual;
    Object.assign(this, { seq, revision, close, flags, sigma: filter.sigma_annual });
    this.risk = nearestRisk(latest).value_at_risk;
    this.change = earlier ? this.sigma / earlier - 1 : null;
  }

  matches(word, now) {
    return (
      this.searchText.includes(word) || this.interval === word || this.labels(now).includes(word)
    );
  }
}

const keyOf = (symbol, interval) => `${interval} ${symbol}`;

export class Roster {
  #byKey = new Map();
  #markets = new Map(); // By calendar.
  all = []; // By symbol, then interval.

  /** Take a reply of `dashboard/table`. */
  update({ whole, columns, flag_names: flagNames, closures, calendars }, now) {
    for (const name in closures) this.#market(name).closures = closures[name];
    const known = this.#byKey;
    if (whole) this.#byKey = new Map();
    columns.symbol.forEach((symbol, at) => {
      const key = keyOf(symbol, columns.interval[at]);
      const row = known.get(key) ?? new Row(symbol, columns.interval[at]);
      this.#byKey.set(key, row);
      const age = columns.age[at];
      // With no bar since the daemon started, the age runs from the end of the last one.
      row.heard = age === null ? columns.time[at] + row.length : now - age * SECOND;
      row.market = this.#market(calendars[at]);
      row.change = columns.change[at];
      row.seq = columns.seq[at];
      row.revision = columns.revision[at];
      row.close = columns.close[at];
      row.sigma = columns.sigma_annual[at];
      row.risk = columns.value_at_risk[at];
      row.flags = flagNames.filter((_, bit) => (columns.flags[at] >> bit) & 1);
    });
    if (whole || this.all.length !== this.#byKey.size) this.#rank();
  }

  find({ symbol, interval }) {
    if (interval) return this.#byKey.get(keyOf(symbol, interval));
    return this.all.find((row) => row.symbol === symbol);
  }

  /** The rows that match every word, in order. Those with no such value come last either way. */
  arranged({ search, column, descending }, now) {
    const words = search.toLowerCase().split(/\s+/).filter(Boolean);
    const rows = this.all.filter((row) => words.every((word) => row.matches(word, now)));
    const sign = descending ? -1 : 1;
    for (const row of rows) {
      const value = SORT_VALUES[column](row, now);
      row.sortValue = value === null ? Number.MAX_VALUE : sign * value;
    }
    return rows.sort((a, b) => a.sortValue - b.sortValue);
  }

  census(now) {
    const stale = this.all.filter((row) => row.isStale(now)).length;
    return {
      total: this.all.length,
      stale,
      warming: this.all.filter((row) => row.isWarming).length,
    };
  }

  #market(calendar) {
    if (!this.#markets.has(calendar)) this.#markets.set(calendar, new Market());
    return this.#markets.get(calendar);
  }

  #rank() {
    this.all = [...this.#byKey.values()];
    this.all.sort((a, b) => byText(a.symbol, b.symbol) || a.length - b.length);
    this.all.forEach((row, rank) => (row.rank = rank));
  }
}
