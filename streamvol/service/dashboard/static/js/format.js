// Numbers as text.

export const NOTHING = "–";

const PRICE_DIGITS = 7;
const MOST_DECIMALS = 14;
const formats = [];

export const magnitude = (value) => (value ? Math.floor(Math.log10(Math.abs(value))) : 0);

export function fixed(value, decimals = 0) {
  if (!Number.isFinite(value)) return NOTHING;
  if (decimals > MOST_DECIMALS || Math.abs(value) >= 1e12) {
    return value
      .toExponential(PRICE_DIGITS - 1)
      .replace(/\.?0+e/, "e")
      .replaceAll("-", "−");
  }
  formats[decimals] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: decimals,
    maximumFractionDigits: decimals,
    signDisplay: "negative",
  });
  return formats[decimals].format(value).replace("-", "−");
}

/** The decimals that give a number three significant digits. */
export const threeDigits = (value) => Math.max(0, 2 - magnitude(value));

export function percent(fraction, decimals = threeDigits(100 * fraction)) {
  return Number.isFinite(fraction) ? `${fixed(100 * fraction, decimals)}%` : NOTHING;
}

/** The text of a number, with a plus sign if it shows a rise. */
export const signed = (text) => (/^[\d.,]*[1-9]/.test(text) ? `+${text}` : text);

/** The decimals that tell apart ticks this far from each other. */
export function stepDecimals(step) {
  const [digits, power] = step.toExponential(1).split("e");
  return Math.max(0, (digits.endsWith("0") ? 0 : 1) - Number(power));
}

const mostDecimals = (price) => Math.max(2, PRICE_DIGITS - 1 - magnitude(price));

/** The decimals that a price was quoted with, as far as they can matter. */
export function priceDecimals(price) {
  const most = Math.min(mostDecimals(price), MOST_DECIMALS + 1);
  let decimals = 2;
  while (decimals < most && Number(price.toFixed(decimals)) !== price) decimals += 1;
  return decimals;
}

/** A price with all the digits that it can need, to make room for. */
export const widestPrice = (price) => fixed(price, Math.min(mostDecimals(price), MOST_DECIMALS));

const AMOUNT = /^([+-]?(?:\d{1,3}(?:,\d{3})+|\d*)(?:\.\d+)?)(?:e([+-]?\d+)|(k|m|bn?))?$/;
const POWERS = { k: 3, m: 6, b: 9, bn: 9 };

/** Read a sum such as 250,000, −1.5m or 2e6. A comma that could be a decimal one gives NaN. */
export function parseAmount(text) {
  const plain = text.toLowerCase().replaceAll(/[\s_]/g, "").replace("−", "-");
  const [, number, power = 0, suffix] = (/^[+-]?0,/.test(plain) ? null : AMOUNT.exec(plain)) ?? [];
  return Number(`${number?.replaceAll(",", "")}e${POWERS[suffix] ?? power}`);
}

export const count = (number, noun, plural = `${noun}s`) =>
  `${fixed(number)} ${number === 1 ? noun : plural}`;

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

/** The first few names, and how many more there are of the total. */
export function firstFew(names, most, total = names.length) {
  const more = total - Math.min(most, names.length);
  return names.slice(0, most).join(", ") + (more > 0 ? ` and ${fixed(more)} more` : "");
}
