// A measure of risk is a level and a side, such as 97.5% short.

const percentOf = (level) => Number((100 * level).toFixed(6));

/** The one that every result has, and that the backtest tests. */
export const USUAL = { level: 0.99, side: "long" };

export const measureKey = ({ level, side }) => `${percentOf(level)}-${side}`;

/** A book's measures have no side. */
export const measureName = ({ level, side }) => `${percentOf(level)}%${side ? ` ${side}` : ""}`;

export const byMeasure = (a, b) => b.level - a.level || (a.side ?? "").localeCompare(b.side ?? "");

/** Every measure of a forecast with its losses, once each, from the highest level down. */
export function risksOf(forecast, usual = USUAL) {
  const { value_at_risk, expected_shortfall, risk = [] } = forecast;
  const others = risk.filter((each) => measureKey(each) !== measureKey(usual));
  return [{ ...usual, value_at_risk, expected_shortfall }, ...others].sort(byMeasure);
}

/** A forecast's losses by one measure. Results from before a change of settings may lack them. */
export function riskBy(forecast, { level, side }) {
  if (level === USUAL.level && side === USUAL.side) return forecast;
  return forecast?.risk?.find((each) => each.level === level && each.side === side);
}

/** The forecast over the fewest bars: the next one, unless the horizons leave it out. */
export const nearest = (forecasts) =>
  forecasts.reduce((least, each) => (each.h < least.h ? each : least));
