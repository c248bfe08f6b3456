// Ticks for an axis that counts bars, so that nights and weekends take no room.
// A tick stands at the first bar of a round minute, day, month or year.

import { DAY, HOUR, MINUTE, MONTH, SECOND } from "../times.js";

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const FIRST_MONDAY = 4 * DAY;
const SECONDS_WIDTH = 1.5; // Of a label with seconds, beside any other.

const dayLabel = (date) => `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;

function clockStep(size) {
  const label = (date, previous) =>
    Math.floor(date / DAY) === Math.floor(previous / DAY)
      ? date.toISOString().slice(11, size < MINUTE ? 19 : 16)
      : dayLabel(date);
  return { size, period: (time) => Math.floor(time / size), label };
}

const dayStep = (days) => ({
  size: days * DAY,
  period: (time) => Math.floor((time - FIRST_MONDAY) / (days * DAY)),
  label: dayLabel,
});

const monthStep = (months) => ({
  size: months * MONTH,
  period(time) {
    const date = new Date(time);
    return Math.floor((12 * date.getUTCFullYear() + date.getUTCMonth()) / months);
  },
  label: (date, previous) =>
    months >= 12 || date.getUTCFullYear() !== previous.getUTCFullYear()
      ? String(date.getUTCFullYear())
      : MONTHS[date.getUTCMonth()],
});

const STEPS = [
  ...[1, 5, 15, 30].map((n) => clockStep(n * SECOND)),
  ...[1, 2, 5, 10, 15, 30].map((n) => clockStep(n * MINUTE)),
  ...[1, 2, 3, 6, 12].map((n) => clockStep(n * HOUR)),
  ...[1, 2, 7, 14].map(dayStep),
  ...[1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000].map(monthStep),
];

/** The places at which a period begins, or null if there are too many. */
function beginnings(times, step, most) {
  const places = [];
  let last = step.period(times[0]);
  for (let at = 1; at < times.length; at += 1) {
    const period = step.period(times[at]);
    if (period !== last && places.push(at) > most) return null;
    last = period;
  }
  return places;
}

/** Labels by their bar's place, with room for about `most` of them. */
export function timeTicks(times, length, most) {
  const ticks = new Map();
  for (const step of STEPS.filter(({ size }) => size >= length)) {
    const room = ((step.size < MINUTE ? SECONDS_WIDTH : 1) * (times.length - 1)) / most;
    const places = beginnings(times, step, most + 2);
    // Judged by spacing, since a count would flicker between two steps as the bars move on.
    if (!places || (places.at(-1) - places[0]) / (places.length - 1) < room) continue;
    let kept = -Infinity;
    for (const at of places) {
      const clipped = Math.min(at, times.length - 1 - at) < 0.3 * room;
      if (clipped || at - kept < 0.85 * room) continue;
      ticks.set(at, step.label(new Date(times[at]), new Date(times[Math.max(kept, 0)])));
      kept = at;
    }
    break;
  }
  return ticks;
}
