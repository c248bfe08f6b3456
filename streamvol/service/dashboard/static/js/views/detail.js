// The chosen series: its figures at one bar, its charts and its forecasts.

import { Chart, gutterFor } from "../charts/chart.js";
import { FORECAST, PRICE, RETURNS, VOLATILITY } from "../charts/specs.js";
import { annualised, forecasts, moveAt, timeline } from "../data/columns.js";
import { measureName, nearest, riskBy } from "../data/measures.js";
import { byId, chip, element, setChildren, setText } from "../dom.js";
import { count, fixed, priceDecimals, signed } from "../format.js";
import { meaningOf } from "../terms.js";
import { duration, intervalName, zonedMoment } from "../times.js";
import { band, unitsOf } from "../units.js";
import { backtestFigure, figure, note, showFacts, showNotes, showRisks } from "./parts.js";
import { PastView } from "./past.js";
import { TESTED, reasons } from "./reasons.js";

function figures(results, at, { units, decimals, measure, priceDecimals }) {
  const result = results[at];
  const { filter, surprise } = result;
  const ahead = nearest(filter.forecasts);
  const loss = (name) =>
    units.text(units.loss(riskBy(ahead, measure)?.[name], measure.side), decimals);
  const [low, high] = [filter.sigma_lo, filter.sigma_hi].map((sigma) => annualised(result, sigma));
  const move = moveAt(results, at);
  return [
    figure(
      "volatility",
      "Annualised volatility",
      units.volatility(filter.sigma_annual),
      `90% band ${band(units, low, high)}`,
      `one bar ${units.text(filter.sigma, decimals)}`,
    ),
    figure(
      "risk",
      `${measureName(measure)} VaR`,
      loss("value_at_risk"),
      `loss in the next ${ahead.h === 1 ? "bar" : count(ahead.h, "bar")}`,
      `shortfall ${loss("expected_shortfall")}`,
    ),
    backtestFigure(result.backtest, TESTED),
    figure(
      "close",
      "Close",
      fixed(result.close, priceDecimals),
      result.seq === 1 ? "first bar" : `${signed(units.text(move, decimals))} on the bar`,
      Number.isFinite(surprise) ? `surprise ${signed(fixed(surprise, 1))} deviations` : "",
    ),
  ];
}

/** The table says why the latest bar was revised, if the daemon saw that happen in this run. */
function revisions(row, { time, revision }) {
  const { corrections = 0, earlierChanges = 0 } = Date.parse(time) === row.time ? row : {};
  const others = revision - corrections - earlierChanges;
  return [
    corrections > 0 && `corrected ${count(corrections, "time")}`,
    earlierChanges > 0 && "an earlier bar was corrected or added",
    others > 0 && `result revised ${count(others, "time")}`,
  ];
}

function about(row, result) {
  const time = zonedMoment(Date.parse(result.time), row.length);
  return [
    `${intervalName(row.interval)} bars`,
    time,
    `bar ${fixed(result.seq)}`,
    ...revisions(row, result),
  ];
}

function staleNote(row, now) {
  const silence = `No new bar for ${duration(now - row.heard)}.`;
  return note("stale", `${silence} The market may be shut, or the feed may have stopped.`);
}

function showUnits({ words }) {
  for (const place of byId("chosen").querySelectorAll("[data-word]")) {
    setText(place, words[place.dataset.word]);
  }
}

function showFlagMeanings(flags) {
  const explained = [...new Set(flags.flat())].flatMap((flag) => [
    chip(flag, "flag"),
    element("span", {}, meaningOf(flag)),
  ]);
  setChildren(byId("flag-meanings"), explained);
}

export class DetailView {
  past = new PastView(byId("chosen"), [VOLATILITY, RETURNS, PRICE], { at: "at", span: "bars" });
  #forecast = new Chart(byId("forecast-chart"), FORECAST);

  /** Say why there is nothing to show. */
  showBlank(title, text, ...extras) {
    const blank = byId("no-detail");
    [blank.hidden, byId("chosen").hidden] = [false, true];
    setChildren(blank, [element("h2", {}, title), element("p", {}, text), ...extras]);
    document.title = "streamvol";
  }

  /** Show what changes with the clock, and is cheap. Returns the place of the bar shown, if any. */
  showHeading(track, facts) {
    const { row, results } = track;
    [byId("no-detail").hidden, byId("chosen").hidden] = [true, false];
    setText(byId("symbol"), row.symbol);
    document.title = `${row.symbol} ${row.interval} · streamvol`;
    const at = this.past.find(track, row.length);
    if (at === null) {
      setText(byId("about"), `${intervalName(row.interval)} bars`);
      return null;
    }
    const now = Date.now();
    const notes = [
      ...this.past.notes(track),
      row.isStale(now) && !this.past.isChosen && staleNote(row, now),
      ...reasons(results, at, this.#context(track, at, facts)),
    ];
    showFacts(byId("about"), about(row, results[at]));
    showNotes(byId("notes"), notes, "Nothing is unusual about this bar.");
    return at;
  }

  show(track, facts) {
    const at = this.showHeading(track, facts);
    if (at === null) return;
    const { results, truth } = track;
    const [result, context] = [results[at], this.#context(track, at, facts)];
    const { units, decimals, measure } = context;
    showUnits(units);
    setChildren(byId("figures"), figures(results, at, context));
    const columns = timeline(results, truth, measure);
    this.past.draw(columns, context);
    showFlagMeanings(columns.flags);

    const ahead = forecasts(result);
    const gutter = gutterFor(FORECAST, ahead, context);
    this.#forecast.show(
      ahead,
      { units, gutter },
      result.status === "warming" && "No forecasts yet",
    );
    showRisks(byId("risks"), result.filter.forecasts, {
      deviation: (size) => units.cell(size, decimals),
      loss: (loss, side) => units.cell(units.loss(loss, side), decimals),
    });
    byId("no-levels").hidden = Boolean(result.filter.forecasts[0].risk);
  }

  /** How the numbers about the bar at a place are to be shown. */
  #context({ row, results }, at, { measure, changeBars }) {
    const { changes, filter } = results[at];
    const units = unitsOf(changes);
    const recent = results.slice(Math.max(at - changeBars, 0), at + 1);
    const quoted = Math.max(row.decimals, ...recent.map(({ close }) => priceDecimals(close)));
    if (!this.past.isChosen) row.decimals = quoted; // So that the table gives the same close.
    return {
      units,
      measure,
      changeBars,
      length: row.length,
      decimals: units.decimals(row.length, nearest(filter.forecasts).value_at_risk),
      priceDecimals: quoted,
    };
  }
}
