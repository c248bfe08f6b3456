// Results turned into the columns that the charts draw.

/** What turns this result's volatilities of one bar into annual ones. */
const annualiser = ({ filter }) => (filter.sigma ? filter.sigma_annual / filter.sigma : null);

export function annualised(result, sigma) {
  const factor = annualiser(result);
  return factor === null || sigma === null || sigma === undefined ? null : factor * sigma;
}

/** The forecast of risk over the fewest bars: the next one, unless the horizons leave it out. */
export const nearestRisk = ({ filter }) =>
  filter.forecasts.reduce((nearest, each) => (each.h < nearest.h ? each : nearest));

export function timeline(results, truth) {
  const time = results.map((result) => Date.parse(result.time));
  const column = (read) => results.map((result, at) => annualised(result, read(result, at)));
  return {
    time,
    place: results.map((_, at) => at),
    close: results.map((result) => result.close),
    flags: results.map((result) => result.flags),
    filter: results.map((result) => result.filter.sigma_annual),
    low: column((result) => result.filter.sigma_lo),
    high: column((result) => result.filter.sigma_hi),
    paper: column((result) => result.sigma_hat),
    truth: column((_, at) => truth?.get(time[at])),
    ...inShares(returnsAgainstRisk(results)),
  };
}

/** The same columns, with log returns turned into shares of a long position's value. */
function inShares(columns) {
  const shares = ["returns", "limit", "breach", "flagged"].map((name) => [
    name,
    columns[name].map((change) => (change === null ? null : Math.expm1(change))),
  ]);
  return { ...columns, ...Object.fromEntries(shares) };
}

/** Each return beside the value at risk published before it. The daemon says which breached. */
function returnsAgainstRisk(results) {
  const [returns, limit, breach, flagged] = [[], [], [], []];
  results.forEach((result, at) => {
    const before = results[at - 1]?.seq === result.seq - 1 ? results[at - 1] : null;
    // A result that an earlier release stored has no `change`.
    const change = result.change ?? (before && Math.log(result.close / before.close));
    const risk = before?.filter.forecasts.find(({ h }) => h === 1)?.value_at_risk;
    returns.push(change);
    limit.push(Number.isFinite(risk) ? -risk : null);
    breach.push(result.breach ? change : null);
    flagged.push(result.flags.length ? (change ?? 0) : null);
  });
  return { returns, limit, breach, flagged, backtest: results.at(-1).backtest };
}

/** Annualised volatility at each horizon, nearest first. */
export function forecasts(result) {
  const byHorizon = (a, b) => a.h - b.h;
  const risks = result.filter.forecasts.toSorted(byHorizon);
  const averages = risks.map(({ h, variance }) => variance && Math.sqrt(variance / h));
  const papers = result.forecasts.toSorted(byHorizon).map(({ sigma }) => sigma);
  return {
    risks,
    place: risks.map((_, at) => at),
    filter: averages.map((sigma) => annualised(result, sigma)),
    paper: papers.map((sigma) => annualised(result, sigma)),
  };
}
