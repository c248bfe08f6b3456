// Times and intervals, as text and from it. Times are in milliseconds since 1970, and in UTC.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const MONTH = 30.436875 * DAY;

// Each unit's length, its name, and the other spellings that the daemon takes.
const UNITS = [
  [SECOND, "second", "s", "sec", "secs", "seconds"],
  [MINUTE, "minute", "m", "min", "mins", "minutes"],
  [HOUR, "hour", "h", "hr", "hours"],
  [DAY, "day", "d", "days"],
  [7 * DAY, "week", "w", "wk", "weeks"],
  [MONTH, "month", "mo", "mon", "months"],
];
const DATE_AND_TIME =
  /^(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))(?:[ T]+(\d\d?:[\d:.]+))?$/i;

function parseInterval(interval) {
  const [, number, given = ""] = /^\s*(\d+)\s*([a-z]+)\s*$/i.exec(interval) ?? [];
  // Exchanges write a month as 1M, and a minute as 1m.
  const spelling = given === "M" ? "mo" : given.toLowerCase();
  const [size, name] = UNITS.find((unit) => unit.includes(spelling)) ?? [];
  return { number: Number(number), size, name };
}

/** The length of an interval in any spelling, or NaN if it is none. */
export function intervalLength(interval) {
  const { number, size } = parseInterval(interval);
  return number * size;
}

export function intervalName(interval) {
  const { number, name } = parseInterval(interval);
  return `${number}-${name}`;
}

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

/** A time, as finely as bars of this length need. */
export function moment(time, length = SECOND) {
  const text = new Date(time).toISOString();
  if (length >= DAY) return text.slice(0, 10);
  return `${text.slice(0, 10)} ${text.slice(11, length % MINUTE ? 19 : 16)}`;
}

/** The same, with the zone if it has a time of day. */
export const zonedMoment = (time, length) => moment(time, length) + (length < DAY ? " UTC" : "");

/** The shortest text for which `lastMomentOf` leads back to the bar at this time. */
export function barStamp(time, length) {
  if (length >= DAY && time % DAY === 0) return moment(time, DAY);
  return new Date(time).toISOString().replace(/(:00)?\.000Z$|Z$/, "");
}

/** The time that a text gives, or the end of the day if it is only a date. NaN if it is neither. */
export function lastMomentOf(text) {
  const found = DATE_AND_TIME.exec(text.replace(/(z|utc)\s*$/i, "").trim());
  if (!found) return NaN;
  const [year, month, day, clock] = found.slice(1).filter(Boolean);
  const date = `${year}-${month.padStart(2, "0")}-${day.padStart(2, "0")}`;
  const midnight = Date.parse(date);
  // The parser would take 30 February for a day in March.
  if (Number.isNaN(midnight) || moment(midnight, DAY) !== date) return NaN;
  return clock ? Date.parse(`${date}T${clock.replace(/^\d:/, "0$&")}Z`) : midnight + DAY - 1;
}
