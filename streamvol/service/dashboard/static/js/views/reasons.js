// Why a series' numbers are as they are at one bar, in words.

import { linkTo } from "../address.js";
import { before, moveAt, riskBefore } from "../data/columns.js";
import { USUAL, measureName } from "../data/measures.js";
import { link } from "../dom.js";
import { count, fixed, sentence } from "../format.js";
import { LARGE_SURPRISE, meaningOf } from "../terms.js";
import { barStamp, zonedMoment } from "../times.js";
import { note, zoneNote } from "./parts.js";

const LARGE_RISE = 0.5; // Of volatility, as a share of what it was.
const LARGE_PATTERN = 1.25;

export const TESTED = `${measureName(USUAL)} VaR`;

/** Such as "a fall of 3.10%, 4.2 times the deviation forecast for it". */
function moveInWords(results, at, { units, decimals }) {
  const [move, { surprise }] = [moveAt(results, at), results[at]];
  const size = `${move < 0 ? "a fall" : "a rise"} of ${units.text(Math.abs(move), decimals)}`;
  return `${size}, ${fixed(Math.abs(surprise), 1)} times the deviation forecast for it`;
}

function ownMove(results, at, context) {
  const { breach, surprise, filter } = results[at];
  if (!breach && Math.abs(surprise) < LARGE_SURPRISE) return null;
  const { units, decimals } = context;
  const [risk, was] = [riskBefore(results, at, USUAL), before(results, at)?.filter.sigma_annual];
  const sentences = [
    `This bar was ${moveInWords(results, at, context)}.`,
    breach && `That passed the ${TESTED}${risk ? ` of ${units.text(risk, decimals)}` : ""}.`,
    was &&
      `Volatility went from ${units.volatility(was)} to ${units.volatility(filter.sigma_annual)}.`,
  ];
  return note(breach ? "breach" : "surprise", sentences.filter(Boolean).join(" "));
}

/** A calm bar may still have high volatility, because of one before it. */
function recentMove(results, at, context) {
  const first = Math.max(at - context.changeBars, 0);
  const level = ({ filter }) => filter.sigma_annual_adjusted ?? filter.sigma_annual;
  const rise = level(results[first]) && level(results[at]) / level(results[first]) - 1;
  if (!(rise >= LARGE_RISE)) return null;
  const size = (place) => Math.abs(results[place].surprise);
  const places = Array.from({ length: at - first }, (_, back) => at - back);
  const largest = places.reduce((most, place) => (size(place) > size(most) ? place : most));
  if (largest === at) return null;
  const { time, flags } = results[largest];
  const [when, { length }] = [Date.parse(time), context];
  const opening = `Volatility has risen in the last ${count(at - first, "bar")}. `;
  return note(
    "rising",
    `${opening}The largest surprise was `,
    link(linkTo({ at: barStamp(when, length) }), zonedMoment(when, length)),
    `: ${moveInWords(results, largest, context)}`,
    flags.length ? `, flagged ${flags.join(" and ")}.` : ".",
  );
}

function pattern({ filter }, { units }) {
  const ratio = filter.sigma_annual / filter.sigma_annual_adjusted;
  if (!filter.sigma_annual_adjusted || Math.max(ratio, 1 / ratio) < LARGE_PATTERN) return null;
  const adjusted = units.volatility(filter.sigma_annual_adjusted);
  return note(
    "pattern",
    `This time of the day or week is usually ${ratio > 1 ? "louder" : "quieter"} than others. ` +
      `Without that pattern, volatility is ${adjusted}.`,
  );
}

/** What `showNotes` needs of the bar at a place among the results. */
export function reasons(results, at, context) {
  const result = results[at];
  const warming = `Estimates begin once the window of returns is full. ${count(result.seq, "bar")} so far.`;
  return [
    result.status === "warming" && note("warming", warming),
    ownMove(results, at, context),
    ...result.flags.map((flag) => note(flag, sentence(meaningOf(flag)))),
    recentMove(results, at, context),
    pattern(result, context),
    zoneNote(result.backtest, TESTED),
  ];
}
