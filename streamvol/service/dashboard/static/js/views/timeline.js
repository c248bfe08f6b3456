// The three charts that share an axis of time, and the cursor that reads them.

import { Chart, extent, stepDecimals } from "../charts/chart.js";
import { PRICE, RETURNS, VOLATILITY } from "../charts/specs.js";
import { timeTicks } from "../charts/time-axis.js";
import { timeline } from "../data/columns.js";
import { byId, chip, element, setChildren, setText } from "../dom.js";
import { fixed, moment, percent } from "../format.js";
import { meaningOf } from "../terms.js";

const TICK_PIXELS = 52;
const DIGIT_PIXELS = 7;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity };

/** Room for the longest label of any of the y axes, so that the charts line up. */
function gutterFor({ close, returns, limit }) {
  const [low, high] = extent(close);
  const [worst, best] = extent(returns, limit);
  const roundStep = (span) => 10 ** Math.floor(Math.log10(span / 4));
  const price = fixed(high, stepDecimals(roundStep(high - low || high / 50)));
  const loss = percent(-1e-9 - Math.abs(worst), stepDecimals(roundStep(100 * (best - worst) || 1)));
  return 10 + DIGIT_PIXELS * Math.max(price.length, loss.length + 1, 5);
}

function tally({ tests, breaches, zone }) {
  const counts = `${fixed(breaches)} of ${fixed(tests)}, with ${fixed(tests / 100, 1)} expected`;
  return `In the latest tests: ${counts}. That is the ${zone} zone.`;
}

export class TimelineView {
  #box = byId("timeline");
  #charts;
  #columns = null;
  #gutter = 50;
  #pointer = null; // Where the mouse rests, while the bars move on beneath it.
  #pinned = null; // The time of the bar chosen by touch or keyboard.

  constructor() {
    const shared = {
      gutter: () => this.#gutter,
      ticks: ({ time, length }, width) =>
        timeTicks(time, length, (width - this.#gutter) / TICK_PIXELS),
    };
    const specs = { volatility: VOLATILITY, returns: RETURNS, price: PRICE };
    this.#charts = Object.entries(specs).map(
      ([name, spec]) => new Chart(byId(`${name}-chart`), { ...spec, ...shared }),
    );
    for (const plot of this.#box.querySelectorAll(".plot")) this.#followPointer(plot);
    this.#box.addEventListener("keydown", (event) => this.#onKey(event));
    this.#box.addEventListener("blur", () => this.#pin(null));
  }

  show({ results, truth, row }, decimals) {
    const columns = { ...timeline(results, truth), length: row.length, decimals };
    this.#columns = columns;
    this.#gutter = gutterFor(columns);
    const [volatility, returns, price] = this.#charts;
    const single = results.length < 2 && "A chart needs two bars";
    const estimates = columns.filter.filter((value) => value !== null).length;
    volatility.show(
      columns,
      estimates ? estimates < 2 && "A chart needs two estimates" : "No estimates yet",
    );
    returns.show(columns, single);
    price.show(columns, single);
    this.#describeReturns(columns);
    this.#read();
  }

  #describeReturns({ backtest, flags }) {
    setText(byId("breach-count"), backtest?.tests ? tally(backtest) : "");
    const seen = [...new Set(flags.flat())];
    const explained = seen.flatMap((flag) => [
      chip(flag, "flag"),
      element("span", {}, meaningOf(flag)),
    ]);
    setChildren(byId("flag-meanings"), explained);
  }

  #place() {
    if (this.#pointer) return this.#charts.at(-1).placeAt(this.#pointer);
    const place = this.#columns.time.indexOf(this.#pinned);
    return place < 0 ? null : place;
  }

  #read() {
    if (!this.#columns) return;
    const { time, length } = this.#columns;
    const place = this.#place();
    for (const chart of this.#charts) {
      chart.point(place, place === null ? "" : moment(time[place], length));
      chart.read(place ?? time.length - 1);
    }
  }

  #pin(place) {
    this.#pointer = null;
    this.#pinned = place === null ? null : this.#columns.time[place];
    this.#read();
  }

  #followPointer(plot) {
    const follow = (event) => {
      this.#pointer = { clientX: event.clientX };
      if (event.pointerType === "mouse") this.#read();
      else this.#pin(this.#place());
    };
    plot.addEventListener("pointerdown", follow);
    plot.addEventListener("pointermove", follow);
    plot.addEventListener("pointercancel", () => this.#pin(null));
    plot.addEventListener("mouseleave", () => this.#pin(null));
  }

  #onKey(event) {
    if (event.key === "Escape") this.#pin(null);
    if (!(event.key in KEY_STEPS) || event.altKey || event.metaKey) return;
    event.preventDefault();
    const last = this.#columns.time.length - 1;
    const wanted = (this.#place() ?? last) + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1);
    this.#pin(Math.min(Math.max(wanted, 0), last));
  }
}
