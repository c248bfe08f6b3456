// The cells of one row in the table of series, and the room that they need.

import { linkTo } from "../address.js";
import { USUAL, measureKey } from "../data/measures.js";
import { chip, element } from "../dom.js";
import { NOTHING, fixed, percent, priceDecimals, signed, widestPrice } from "../format.js";
import { toneOf, zoneTone } from "../terms.js";
import { duration } from "../times.js";
import { tally } from "./parts.js";

const NOTABLE_CHANGE = 0.1;
const KEPT_ENDING = 9; // Characters of a symbol that is too long. Options differ in their last few.
const MOST_MEASURED = 12;
const HEADING_PIXELS = 72;

const pen = new OffscreenCanvas(1, 1).getContext("2d");
const letters = new Intl.Segmenter();

const cell = (name, ...children) => element("div", { role: "gridcell", class: name }, ...children);

export const linkToSeries = ({ symbol, interval }) => linkTo({ symbol, interval });

/** A symbol in two parts, so that any cut falls in its middle. */
export function symbolParts(symbol) {
  const parts = Array.from(letters.segment(symbol), ({ segment }) => segment);
  if (parts.length < 2 * KEPT_ENDING) return [element("span", {}, symbol)];
  const halves = [parts.slice(0, -KEPT_ENDING), parts.slice(-KEPT_ENDING)];
  return halves.map((half) => element("span", {}, half.join("")));
}

function changeCell(change) {
  const made = cell("change", signed(percent(change, 1)));
  made.dataset.tone = Math.abs(change) < NOTABLE_CHANGE ? "" : change > 0 ? "bad" : "good";
  return made;
}

function zoneCell(row) {
  if (!row.tests) return cell("backtest", NOTHING);
  const made = cell("backtest", chip(row.zone, zoneTone(row)));
  made.title = tally(row);
  return made;
}

function flagsCell(labels) {
  const [first, ...others] = labels;
  if (!first) return cell("flags");
  const made = cell("flags", chip(first + (others.length ? "+" : ""), toneOf(first)));
  made.title = labels.join(", ");
  return made;
}

export function cellsOf(row, measure, now) {
  const { symbol, units } = row;
  const risk = row.risks[measureKey(measure)];
  const decimals = units.decimals(row.length, row.risks[measureKey(USUAL)]);
  const attributes = { href: linkToSeries(row), title: symbol, class: "name", tabindex: -1 };
  row.decimals = Math.max(row.decimals, priceDecimals(row.close));
  return [
    cell(
      "symbol",
      element("a", attributes, ...symbolParts(symbol)),
      element("small", {}, row.interval),
    ),
    cell("close", fixed(row.close, row.decimals)),
    cell("sigma", units.volatility(row.sigma)),
    changeCell(row.change),
    cell("risk", units.text(units.loss(risk, measure.side), decimals)),
    zoneCell(row),
    flagsCell(row.labels(now)),
    cell("age", duration(now - row.heard)),
  ];
}

/** The pixels that the widest symbol needs, and the characters of the longest close. */
export function roomFor(rows, font) {
  let [longest, least, greatest] = [[], Infinity, 1];
  for (const row of rows) {
    const [length, size] = [row.symbol.length, Math.abs(row.close) || 1];
    [least, greatest] = [Math.min(least, size), Math.max(greatest, size)];
    if (length > (longest[0]?.symbol.length ?? 0)) longest = [row];
    else if (length === longest[0].symbol.length && longest.length < MOST_MEASURED)
      longest.push(row);
  }
  pen.font = font;
  const widths = longest.map((row) => pen.measureText(`${row.symbol}  ${row.interval}`).width);
  const closes = [least, greatest].map((price) => widestPrice(price).length);
  return {
    symbolPixels: Math.max(HEADING_PIXELS, ...widths),
    closeCharacters: Math.max(...closes),
  };
}
