// The units that a series is shown in: shares of a position's value, or else its own points.

import { NOTHING, fixed, magnitude, percent, stepDecimals, threeDigits } from "./format.js";
import { HOUR, MINUTE } from "./times.js";

const ifKnown = (convert) => (value, side) =>
  Number.isFinite(value) ? convert(value, side) : null;

export const SHARES = {
  words: {
    losses: "as a share of the position",
    changes: "Returns",
    change: "Return",
    level: "Price",
    sides: "Long loses when the price falls, and short when it rises.",
  },
  /** A result's change, or its loss on one side, as the number that people are shown. */
  move: ifKnown(Math.expm1),
  loss: ifKnown((loss, side) => (side === "short" ? Math.expm1(loss) : -Math.expm1(-loss))),
  changeBetween: (before, close) => Math.log(close / before),
  text: percent,
  cell: percent, // In a table whose heading names the units.
  volatility: (sigma) => percent(sigma, sigma < 0.01 ? undefined : 1),
  tick: (value, step) => percent(value, stepDecimals(100 * step)),
  /** Decimals for the moves of bars of this length, so that a column of them lines up. */
  decimals(length, typical) {
    const usual = length < MINUTE ? 4 : length < HOUR ? 3 : 2;
    return Math.max(usual, -magnitude(typical) - 1);
  },
};

const points = (value, decimals = threeDigits(value)) =>
  Number.isFinite(value) ? `${fixed(value, decimals)}\u00a0pts` : NOTHING;

export const POINTS = {
  words: {
    losses: "in the series’ own points",
    changes: "Changes",
    change: "Change",
    level: "Level",
    sides: "Long loses when the level falls. So a bond’s holder is short its yield.",
  },
  move: ifKnown((change) => change),
  loss: ifKnown((loss) => loss),
  changeBetween: (before, close) => close - before,
  text: points,
  cell: fixed,
  volatility: (sigma) => points(sigma),
  tick: (value, step) => fixed(value, stepDecimals(step)),
  decimals: (_length, typical) => (typical ? threeDigits(typical) : undefined),
};

export const unitsOf = (changes) => (changes === "absolute" ? POINTS : SHARES);

/** A range of volatility, with its unit given once. */
export const band = (units, low, high) =>
  low === null ? NOTHING : `${units.volatility(low).replace(/\D+$/, "")}–${units.volatility(high)}`;
