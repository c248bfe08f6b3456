// What a series and a book both show: headline figures, notes, and the table of risk ahead.

import { measureKey, measureName, risksOf } from "../data/measures.js";
import { chip, element, setChildren } from "../dom.js";
import { NOTHING, count, fixed, sentence } from "../format.js";
import { plain, toneOf, zoneTone } from "../terms.js";

/** Give those of the facts that there are, in a line that breaks only between them. */
export function showFacts(target, facts) {
  const parts = facts.filter(Boolean).map((fact) => element("span", {}, fact));
  setChildren(
    target,
    parts.flatMap((part, at) => (at ? [new Text(" · "), part] : [part])),
  );
}

/** Fill a list with those of the notes that there are, or else with words that all is well. */
export function showNotes(list, notes, allIsWell) {
  const found = notes.filter(Boolean);
  setChildren(list, found.length ? found : [element("li", { class: "muted" }, allIsWell)]);
}

export function figure(key, name, value, ...glosses) {
  const shown = element("dd", { class: "value" }, value);
  shown.style.setProperty("--characters", shown.textContent.length); // A long one is made to fit.
  return element(
    "div",
    { "data-figure": key },
    element("dt", {}, name),
    shown,
    ...glosses.map((gloss) => element("dd", { class: "gloss" }, gloss)),
  );
}

export const note = (label, ...text) =>
  element(
    "li",
    { "data-note": label },
    chip(plain(label), toneOf(label)),
    element("span", {}, ...text),
  );

export const tally = ({ tests, breaches }) =>
  `${count(breaches, "breach", "breaches")} in ${count(tests, "test")}`;

/** `of` names the value at risk that is tested. */
export function backtestFigure(backtest, of) {
  if (!backtest?.tests)
    return figure("backtest", "Backtest", NOTHING, "no tests yet", `of the ${of}`);
  const zone = element("span", { class: "zone", "data-tone": zoneTone(backtest) }, backtest.zone);
  return figure("backtest", "Backtest", zone, tally(backtest), `of the ${of}`);
}

/** A note on a backtest that is not green. */
export function zoneNote(backtest, of) {
  if (!backtest || backtest.zone === "green") return null;
  const expected = fixed(backtest.tests / 100, 1);
  const verdict = backtest.zone === "red" ? "Treat it as too low." : "It may be too low.";
  const facts = sentence(`the ${of} has had ${tally(backtest)}, where ${expected} are expected`);
  return note(backtest.zone, `${facts} ${verdict}`);
}

/**
 * Fill a table with a column for each horizon, and rows for each level and side.
 * `deviation` and `loss` give a number's text, and `usual` is the measure that every forecast has.
 */
export function showRisks(table, forecasts, { deviation, loss, usual }) {
  const ahead = forecasts.toSorted((a, b) => a.h - b.h);
  const risks = ahead.map((forecast) => risksOf(forecast, usual));
  const heading = (scope, text, more) => element("th", { scope, ...more }, text);
  const row = (headings, texts) =>
    element("tr", {}, ...headings, ...texts.map((text) => element("td", {}, text)));
  const losses = (at, name) => risks.map((each) => loss(each[at][name], each[at].side));
  const horizons = ahead.map(({ h }) => heading("col", count(h, "bar")));
  const deviations = ahead.map(({ variance }) => deviation(variance && Math.sqrt(variance)));
  // So that long sums can be made to fit.
  const widths = risks.map((each) => loss(each[0].expected_shortfall, each[0].side).length);
  table.style.setProperty(
    "--characters",
    widths.reduce((sum, width) => sum + width),
  );
  table.style.setProperty("--horizons", ahead.length);
  setChildren(table, [
    element("thead", {}, row([heading("col", "Over", { colspan: 2 }), ...horizons], [])),
    element("tbody", {}, row([heading("row", "Std. dev.", { colspan: 2 })], deviations)),
    ...risks[0].map((measure, at) =>
      element(
        "tbody",
        { "data-measure": measureKey(measure) },
        row(
          [heading("rowgroup", measureName(measure), { rowspan: 2 }), heading("row", "VaR")],
          losses(at, "value_at_risk"),
        ),
        row([heading("row", "Shortfall")], losses(at, "expected_shortfall")),
      ),
    ),
  ]);
}
