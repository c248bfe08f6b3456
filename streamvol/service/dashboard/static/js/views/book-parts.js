// What several views of a book show: its money, and its use of its limit.

import { nextBar } from "../data/book-track.js";
import { element } from "../dom.js";
import { fixed, threeDigits } from "../format.js";

const NEAR_LIMIT = 0.8;

/** A function that gives sums of money as finely as this result's risk needs. */
export function moneyOf(result) {
  const { value_at_risk: risk, undiversified_value_at_risk: apart } = nextBar(result);
  // A perfect hedge leaves only rounding, which is no guide.
  const scale = Math.max(risk, apart / 100) || result.gross / 100 || 100;
  const decimals = scale >= 100 ? 0 : Math.max(2, threeDigits(scale));
  return (sum) => fixed(sum, decimals);
}

/** The share of its limit that a result's risk takes, or null if either is unknown. */
export function limitUsed(result) {
  const risk = nextBar(result).value_at_risk;
  return result.limit === null || risk === null ? null : risk / result.limit;
}

export function limitTone(result) {
  if (result.flags.includes("over_limit")) return "bad";
  return limitUsed(result) >= NEAR_LIMIT ? "warn" : "good";
}

/** A bar that fills as the limit is used. The figure beside it says the same in words. */
export function limitBar(result) {
  const bar = element("span", { class: "meter", "data-tone": limitTone(result) });
  bar.style.setProperty("--share", Math.min(limitUsed(result), 1));
  return bar;
}
