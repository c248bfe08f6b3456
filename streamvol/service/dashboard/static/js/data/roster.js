// Every series' latest figures, and their order in the table.

import { LARGE_SURPRISE, ZONES } from "../terms.js";
import { DAY, SECOND, intervalLength } from "../times.js";
import { POINTS, SHARES, unitsOf } from "../units.js";
import { USUAL, byMeasure, measureKey, nearest, risksOf } from "./measures.js";

const byText = new Intl.Collator("en", { numeric: true }).compare;

export const SORT_VALUES = {
  symbol: (row) => row.rank,
  close: (row) => row.close,
  sigma: (row) => row.sigma,
  change: (row) => row.change,
  risk: (row, { riskKey }) => row.risks[riskKey] ?? null,
  zone: ({ zone, tests, breaches }) => (tests ? 2 * ZONES.indexOf(zone) + breaches / tests : null),
  flags: (row, { now }) => row.labels(now).length,
  age: (row) => -row.heard,
};

/** The columns in which points would be compared with percentages, were they not kept apart. */
export const IN_UNITS = new Set(["sigma", "risk"]);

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
  risks = {}; // The value at risk, by the key of its measure.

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
    return [
      this.isStale(now) && "stale",
      this.isWarming && "warming",
      ...this.flags,
      this.breach && "breach",
      Math.abs(this.surprise) >= LARGE_SURPRISE && "surprise",
    ].filter(Boolean);
  }

  /** The chosen series hears of a bar before the table does, and the two must agree. */
  catchUp(results, changeBars) {
    const latest = results.at(-1);
    if (!latest || (latest.seq - this.seq || latest.revision - this.revision) <= 0) return;
    const { seq, revision, close, flags, surprise, breach, backtest, filter } = latest;
    const earlier = results.at(-1 - changeBars)?.filter.sigma_annual;
    Object.assign(this, { seq, revision, close, flags, surprise, breach }, backtest);
    this.sigma = filter.sigma_annual;
    this.change = earlier ? this.sigma / earlier - 1 : null;
    this.units = unitsOf(latest.changes);
    for (const risk of risksOf(nearest(filter.forecasts))) {
      this.risks[measureKey(risk)] = risk.value_at_risk;
    }
  }

  matches({ word, length }, now) {
    return (
      this.searchText.includes(word) ||
      this.length === length ||
      (this.zone === word && this.tests > 0) ||
      this.labels(now).includes(word)
    );
  }
}

const keyOf = (symbol, interval) => `${interval} ${symbol}`;
const bare = (symbol) => symbol.toLowerCase().replaceAll(/[^\p{L}\p{N}]/gu, "");

export class Roster {
  #byKey = new Map();
  #markets = new Map(); // By calendar.
  all = []; // By symbol, then interval.
  measures = [USUAL];

  /** Take a reply of `dashboard/table`. */
  update({ whole, columns, measures, flag_names: flagNames, closures, calendars }, now) {
    for (const name in closures) this.#market(name).closures = closures[name];
    const known = this.#byKey;
    const riskKeys = measures.map(measureKey);
    if (whole) this.#byKey = new Map();
    columns.symbol.forEach((symbol, at) => {
      const key = keyOf(symbol, columns.interval[at]);
      const row = known.get(key) ?? new Row(symbol, columns.interval[at]);
      this.#byKey.set(key, row);
      const age = columns.age[at];
      row.time = columns.time[at];
      // If the latest bar did not come live in this run, its age runs from its end.
      row.heard = age === null ? row.time + row.length : now - age * SECOND;
      row.market = this.#market(calendars[at]);
      row.units = columns.absolute[at] ? POINTS : SHARES;
      row.seq = columns.seq[at];
      row.revision = columns.revision[at];
      row.corrections = columns.corrections[at];
      row.earlierChanges = columns.earlier_changes[at];
      row.close = columns.close[at];
      row.sigma = columns.sigma_annual[at];
      row.change = columns.change[at];
      row.surprise = columns.surprise[at];
      row.breach = columns.breach[at];
      row.tests = columns.tests[at];
      row.breaches = columns.breaches[at];
      row.zone = columns.zone[at];
      row.flags = flagNames.filter((_, bit) => (columns.flags[at] >> bit) & 1);
      riskKeys.forEach((name, place) => (row.risks[name] = measures[place].value_at_risk[at]));
    });
    const others = measures.slice(1).map(({ level, side }) => ({ level, side }));
    if (whole || measures.length !== this.measures.length) {
      this.measures = [USUAL, ...others].sort(byMeasure);
    }
    if (whole || this.all.length !== this.#byKey.size) this.#rank();
  }

  /** The series that a link names. Its symbol may be in any case, if that leaves no doubt. */
  find(symbol, interval) {
    const exact = this.#byKey.get(keyOf(symbol, interval));
    if (exact) return exact;
    const [wanted, length] = [symbol.trim(), interval && intervalLength(interval)];
    const text = wanted.toLowerCase();
    const rows = this.all.filter(
      (row) => row.searchText === text && (!interval || row.length === length),
    );
    const isClear = rows.every((row) => row.symbol === rows[0].symbol);
    return rows.find((row) => row.symbol === wanted) ?? (isClear ? rows[0] : undefined);
  }

  /** The series that may have been meant by a symbol, the likeliest first. */
  alike(symbol, most, interval) {
    const text = bare(symbol);
    const isAlike = (row) =>
      (!interval || row.interval === interval) && (row.bare ??= bare(row.symbol)).includes(text);
    const rows = text ? this.all.filter(isAlike) : [];
    return rows.sort((a, b) => a.bare.length - b.bare.length).slice(0, most);
  }

  /** The rows that match every word, in order. Those with no such value come last either way. */
  arranged({ search, column, descending, measure }, now) {
    const words = search.toLowerCase().split(/\s+/).filter(Boolean);
    const terms = words.map((word) => ({ word, length: intervalLength(word) }));
    const rows = this.all.filter((row) => terms.every((term) => row.matches(term, now)));
    const [sign, context] = [descending ? -1 : 1, { now, riskKey: measureKey(measure) }];
    for (const row of rows) {
      const value = SORT_VALUES[column](row, context);
      row.sortGroup = value === null ? 2 : Number(IN_UNITS.has(column) && row.units === POINTS);
      row.sortValue = sign * value;
    }
    return rows.sort((a, b) => a.sortGroup - b.sortGroup || a.sortValue - b.sortValue);
  }

  /** How many series there are, and how many are in each state that needs care. */
  census(now) {
    const counts = { total: this.all.length, warming: 0, stale: 0, yellow: 0, red: 0 };
    for (const row of this.all) {
      counts.warming += row.isWarming;
      counts.stale += row.isStale(now);
      if (row.zone in counts) counts[row.zone] += 1;
    }
    return counts;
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
