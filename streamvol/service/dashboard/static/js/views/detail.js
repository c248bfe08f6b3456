// The chosen series: its latest figures, its charts and its forecasts.

import { Chart } from "../charts/chart.js";
import { FORECAST } from "../charts/specs.js";
import { annualised, forecasts, nearestRisk } from "../data/columns.js";
import { byId, chip, element, setChildren, setText } from "../dom.js";
import * as format from "../format.js";
import { toneOf } from "../terms.js";
import { TimelineView } from "./timeline.js";

const NO_BREAK_SPACE = "\u00a0";
const { count, fixed, percent, volatility } = format;

function figure(name, value, gloss) {
  return element(
    "div",
    {},
    element("dt", {}, name),
    element("dd", { class: "value" }, value),
    element("dd", { class: "gloss" }, gloss),
  );
}

function figures(latest, previous, { price, loss }) {
  const { filter } = latest;
  const risk = nearestRisk(latest);
  const [low, high] = [filter.sigma_lo, filter.sigma_hi].map((sigma) => annualised(latest, sigma));
  const band = low === null ? "the filter’s estimate" : `90% band ${format.band(low, high)}`;
  const span = risk.h === 1 ? "next bar" : `next ${count(risk.h, "bar")}`;
  const move = previous
    ? `${format.signed(latest.close / previous.close - 1, loss)} on the bar`
    : "first bar";
  return [
    figure("Annualised volatility", volatility(filter.sigma_annual), band),
    figure("Volatility of one bar", percent(filter.sigma, loss), "standard deviation"),
    figure("99% value at risk", format.loss(risk.value_at_risk, loss), `loss in the ${span}`),
    figure("Close", fixed(latest.close, price), move),
  ];
}

function riskRow({ h, variance, value_at_risk: atRisk, expected_shortfall: shortfall }, decimals) {
  const cells = [
    percent(variance && Math.sqrt(variance), decimals),
    format.loss(atRisk, decimals),
    format.loss(shortfall, decimals),
  ];
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, count(h, "bar")),
    ...cells.map((text) => element("td", {}, text)),
  );
}

function about(row, latest) {
  const parts = [`${format.intervalName(row.interval)} bars`];
  if (latest) {
    const time = format.moment(Date.parse(latest.time), row.length);
    parts.push(row.length < format.DAY ? `${time} UTC` : time, `bar ${fixed(latest.seq)}`);
    if (latest.revision) parts.push(`corrected ${count(latest.revision, "time")}`);
  }
  return parts.map((part) => part.replaceAll(" ", NO_BREAK_SPACE)).join(" · ");
}

function notes(row, latest, now) {
  const note = (label, text) => element("li", {}, chip(label, toneOf(label)), text);
  const silence = format.duration(now - row.heard);
  return [
    row.isStale(now) &&
      note(
        "stale",
        `No new bar for ${silence}. The market may be shut, or the feed may have stopped.`,
      ),
    latest?.status === "warming" &&
      note(
        "warming",
        `Estimates begin once the window of returns is full. ${count(latest.seq, "bar")} so far.`,
      ),
  ].filter(Boolean);
}

export class DetailView {
  #timeline = new TimelineView();
  #forecast = new Chart(byId("forecast-chart"), FORECAST);

  /** Say why there is nothing to show. */
  showBlank(title, text, withSample = false) {
    const blank = byId("no-detail");
    [blank.hidden, byId("chosen").hidden, byId("sample-bar").hidden] = [false, true, !withSample];
    setText(blank.querySelector("h2"), title);
    setText(blank.querySelector("p"), text);
    document.title = "streamvol";
  }

  /** What changes with the clock, and is cheap. */
  showHeading({ row, results, loaded }, now) {
    // The last series' charts stay, faded, for the moment that the next one's take to load.
    if (!loaded && byId("chosen").hidden) return this.showBlank(row.symbol, "Loading its history…");
    [byId("no-detail").hidden, byId("chosen").hidden] = [true, false];
    byId("chosen").classList.toggle("loading", !loaded);
    setText(byId("symbol"), row.symbol);
    setText(byId("about"), about(row, results.at(-1)));
    setChildren(byId("notes"), notes(row, results.at(-1), now));
    document.title = `${row.symbol} ${row.interval} · streamvol`;
  }

  showResults(track) {
    const { row, results } = track;
    const latest = results.at(-1);
    if (!latest) return;
    for (const { close } of results.slice(-20)) {
      row.decimals = Math.max(row.decimals, format.priceDecimals(close));
    }
    const loss = format.returnDecimals(row.length, nearestRisk(latest).value_at_risk);
    const decimals = { price: row.decimals, loss };
    setChildren(byId("figures"), figures(latest, results.at(-2), decimals));
    this.#timeline.show(track, decimals);
    const ahead = forecasts(latest);
    this.#forecast.show(ahead, latest.status === "warming" && "No forecasts yet");
    setChildren(
      byId("risks"),
      ahead.risks.map((risk) => riskRow(risk, loss)),
    );
  }
}
