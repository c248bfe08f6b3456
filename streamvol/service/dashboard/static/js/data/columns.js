// A series' results, turned into the columns that the charts draw.

import { unitsOf } from "../units.js";
import { USUAL, riskBy } from "./measures.js";

/** One of a result's volatilities of one bar, for a year. */
export function annualised({ filter }, sigma) {
  return filter.sigma && Number.isFinite(sigma)
    ? (sigma * filter.sigma_annual) / filter.sigma
    : null;
}

/** The result of the bar before the one at this place, if that is held. */
export const before = (results, at) =>
  results[at - 1]?.seq === results[at].seq - 1 ? results[at - 1] : null;

/** How far the bar at this place moved, as people are shown it. */
export function moveAt(results, at) {
  const [result, previous] = [results[at], before(results, at)];
  const units = unitsOf(result.changes);
  // A result that an earlier release stored has no `change`.
  return units.move(
    result.change ?? (previous && units.changeBetween(previous.close, result.close)),
  );
}

/** The value at risk that was published for the bar at this place. */
export function riskBefore(results, at, measure) {
  const forecast = before(results, at)?.filter.forecasts.find(({ h }) => h === 1);
  return unitsOf(results[at].changes).loss(riskBy(forecast, measure)?.value_at_risk, measure.side);
}

export function timeline(results, truth, measure) {
  const time = results.map((result) => Date.parse(result.time));
  const yearly = (read) => results.map((result, at) => annualised(result, read(result, at)));
  const moves = results.map((_, at) => moveAt(results, at));
  // The move at which a position's loss would pass its value at risk.
  const limits = (by) =>
    results.map((_, at) => {
      const risk = riskBefore(results, at, by);
      return risk && (by.side === "short" ? risk : -risk);
    });
  return {
    time,
    close: results.map((result) => result.close),
    flags: results.map((result) => result.flags),
    filter: results.map((result) => result.filter.sigma_annual),
    low: yearly((result) => result.filter.sigma_lo),
    high: yearly((result) => result.filter.sigma_hi),
    paper: yearly((result) => result.sigma_hat),
    truth: yearly((_, at) => truth?.get(time[at])),
    moves,
    limit: limits(USUAL),
    otherLimit: measure === USUAL ? time.map(() => null) : limits(measure),
    breach: results.map((result, at) => (result.breach ? moves[at] : null)),
    flagged: results.map((result, at) => (result.flags.length ? (moves[at] ?? 0) : null)),
  };
}

/** Annualised volatility at each horizon, nearest first. */
export function forecasts(result) {
  const byHorizon = (a, b) => a.h - b.h;
  const risks = result.filter.forecasts.toSorted(byHorizon);
  const averages = risks.map(({ h, variance }) => variance && Math.sqrt(variance / h));
  const papers = result.forecasts.toSorted(byHorizon).map(({ sigma }) => sigma);
  return {
    horizon: risks.map(({ h }) => h),
    filter: averages.map((sigma) => annualised(result, sigma)),
    paper: papers.map((sigma) => annualised(result, sigma)),
  };
}
