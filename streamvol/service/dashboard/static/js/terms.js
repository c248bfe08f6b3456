// What the labels on a series or a bar mean.

const MEANINGS = {
  gap: "bars are missing before it, so its return spans them all",
  suspect: "a move far beyond the forecast, which may be a bad price",
  ignored: "its return was left out, as a wild price, a split or the undoing of a bad price",
  flat: "the price has stood still for longer than chance allows",
  coarse: "the price step is large beside the moves, so estimates are rough",
  overlap: "bars come sooner than their interval says, so the interval is wrong",
  partial: "it was built from shorter bars or trades, and some of them are missing",
  split: "the shares were split at this bar, and its return allows for that",
};
const TONES = {
  stale: "warn",
  warming: "info",
  past: "info",
  latest: "info",
  pattern: "info",
  rising: "warn",
  failed: "bad",
  over_limit: "bad",
  incomplete: "warn",
  breach: "bad",
  surprise: "warn",
  green: "good",
  yellow: "warn",
  red: "bad",
};

export const ZONES = ["green", "yellow", "red"];
const FEW_TESTS = 100;
export const LARGE_SURPRISE = 4; // Deviations.

export const meaningOf = (flag) => MEANINGS[flag] ?? "something was unusual about the bar";
export const plain = (label) => label.replaceAll("_", " ");
export const toneOf = (label) => TONES[label] ?? "flag";

/** After so few tests that not one breach was due, green says little, and is not coloured. */
export const zoneTone = ({ zone, tests }) =>
  zone === "green" && tests < FEW_TESTS ? "" : toneOf(zone);
