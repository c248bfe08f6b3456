// Numbers and times as text. Times are in milliseconds since 1970, and shown in UTC.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const MONTH = 30.436875 * DAY;
export const NOTHING = "–";

const UNITS = {
  s: [SECOND, "second"],
  m: [MINUTE, "minute"],
  h: [HOUR, "hour"],
  d: [DAY, "day"],
  w: [7 * DAY, "week"],
  mo: [MONTH, "month"],
};
const PRICE_DIGITS = 7;
const formats = [];

const magnitude = (value) => (value ? Math.floor(Math.log10(Math.abs(value))) : 0);

export function fixed(value, decimals = 0) {
  if (!Number.isFinite(value)) return NOTHING;
  if (decimals > 12 || Math.abs(value) >= 1e12) return value.toExponential(3).replace("-", "−");
  formats[decimals] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
    signDisplay: "negative",
  });
  return formats[decimals].format(value).replace("-", "−");
}

/** To three significant digits, unless the decimals are given. */
export function percent(fraction, decimals = Math.max(0, -magnitude(fraction))) {
  return Number.isFinite(fraction) ? `${fixed(100 * fraction, decimals)}%` : NOTHING;
}

/** A long position's loss, given in log returns, as a share of its value. */
export const loss = (logLoss, decimals) =>
  Number.isFinite(logLoss) ? percent(-Math.expm1(-logLoss), decimals) : NOTHING;

export const volatility = (fraction) => percent(fraction, fraction < 0.01 ? undefined : 1);

export const band = (low, high) =>
  low === null ? NOTHING : `${volatility(low).slice(0, -1)}–${volatility(high)}`;

/** Decimals for the returns of bars of this length, so that a column of them lines up. */
export function returnDecimals(length, typical) {
  const usual = length < MINUTE ? 4 : length < HOUR ? 3 : 2;
  return Math.max(usual, -magnitude(typical) - 1);
}

export const signed = (fraction, decimals) =>
  (fraction > 0 ? "+" : "") + percent(fraction, decimals);

/** The decimals that a price was quoted with, as far as they can matter. */
export function priceDecimals(price) {
  const most = Math.max(2, PRICE_DIGITS - 1 - magnitude(price));
  let decimals = 2;
  while (decimals < Math.min(most, 13) && Number(price.toFixed(decimals)) !== price) decimals += 1;
  return decimals;
}

export const count = (number, noun, plural = `${noun}s`) =>
  `${fixed(number)} ${number === 1 ? noun : plural}`;

export function duration(time) {
  const units = [
    [12 * MONTH, "y"],
    [DAY, "d"],
    [HOUR, "h"],
    [MINUTE, "m"],
  ];
  const [size, unit] = units.find(([size]) => time >= size) ?? [SECOND, "s"];
  return `${Math.floor(Math.max(time, 0) / size)}${unit}`;
}

function parseInterval(interval) {
  const [, number, unit] = /^(\d+)(\D+)$/.exec(interval);
  return [Number(number), ...UNITS[unit]];
}

export function intervalLength(interval) {
  const [number, size] = parseInterval(interval);
  return number * size;
}

export function intervalName(interval) {
  const [number, , unit] = parseInterval(interval);
  return `${number}-${unit}`;
}

/** A time, as finely as bars of this length need. */
export function moment(time, length = SECOND) {
  const text = new Date(time).toISOString();
  if (length >= DAY) return text.slice(0, 10);
  return `${text.slice(0, 10)} ${text.slice(11, length % MINUTE ? 19 : 16)}`;
}
