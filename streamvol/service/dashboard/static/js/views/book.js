// The chosen book at one bar: its risk, where that comes from, and whether it has held.

import { PROFIT } from "../charts/specs.js";
import { nextBar } from "../data/book-track.js";
import { byId, element, setChildren, setText } from "../dom.js";
import { NOTHING, count, fixed, percent, signed } from "../format.js";
import { intervalLength, intervalName, zonedMoment } from "../times.js";
import { limitBar, limitTone, limitUsed, moneyOf } from "./book-parts.js";
import { showContributors } from "./contributors.js";
import {
  backtestFigure,
  figure,
  note,
  showFacts,
  showNotes,
  showRisks,
  zoneNote,
} from "./parts.js";
import { PastView } from "./past.js";
import { linkToSeries } from "./row.js";

const TESTED = "99% VaR";
const USUAL = { level: 0.99 };

function limitFigure(result, money) {
  const [used, { limit }] = [limitUsed(result), result];
  if (limit === null) return figure("limit", "Limit used", NOTHING, "no limit is set");
  const value = element("span", { "data-tone": limitTone(result) }, percent(used, 0));
  const gloss = `of ${money(limit)}`;
  return figure("limit", "Limit used", used === null ? NOTHING : value, gloss, limitBar(result));
}

function figures(result, money) {
  const ahead = nextBar(result);
  const [risk, apart] = [ahead.value_at_risk, ahead.undiversified_value_at_risk];
  const saved = risk === null ? null : apart - risk;
  const savings = apart
    ? [`${percent(saved / apart, 0)} of ${money(apart)},`, "the VaRs added up"]
    : [];
  return [
    figure(
      "risk",
      TESTED,
      money(risk),
      "loss in the next bar",
      `shortfall ${money(ahead.expected_shortfall)}`,
    ),
    limitFigure(result, money),
    figure("saved", "Diversification saves", money(saved), ...savings),
    figure("pnl", "Profit or loss", signed(money(result.pnl)), "on the bar"),
    backtestFigure(result.backtest, TESTED),
    figure("exposure", "Gross exposure", money(result.gross), `net ${signed(money(result.net))}`),
  ];
}

function about({ interval, time, members, revision }) {
  return [
    `A book of ${count(members, "position")}`,
    `${intervalName(interval)} bars`,
    time && zonedMoment(Date.parse(time), intervalLength(interval)),
    revision && `revised ${count(revision, "time")}`,
  ];
}

/** Why a member is missing now, as far as the table of series shows. */
function absence(symbol, interval, roster) {
  const row = roster.find(symbol, interval);
  if (row?.symbol !== symbol) return [`${symbol} (no such series)`];
  const why = row.isWarming ? "warming" : row.isStale(Date.now()) ? "stale" : "late";
  return [element("a", { href: linkToSeries(row), class: "name" }, symbol), ` (${why})`];
}

/** With no roster, as for a past bar, they are only named. */
function missingNote({ missing, missing_count: total, interval }, roster) {
  const named = (lead, members) => {
    const names = members.map(({ symbol }) =>
      roster ? absence(symbol, interval, roster) : [symbol],
    );
    return names.length
      ? [lead, ...names.flatMap((name, at) => (at ? [", ", ...name] : name)), ". "]
      : [];
  };
  const more = total - missing.length;
  return note(
    "incomplete",
    ...named(
      "Left out of the risk: ",
      missing.filter(({ share }) => share === null),
    ),
    ...named(
      "Counted without this bar: ",
      missing.filter(({ share }) => share !== null),
    ),
    more ? `${fixed(more)} more are missing.` : "",
  );
}

function reasons(result, money, roster) {
  const { flags, limit, pnl } = result;
  const excess = nextBar(result).value_at_risk - limit;
  const texts = {
    over_limit: `The ${TESTED} is ${money(excess)} over the limit of ${money(limit)}.`,
    split: "A member that is held in units has split. Check its quantity.",
    short_history: "Fewer past bars are held than the estimate of diversification needs.",
  };
  const warming = result.members
    ? "Its risk is given once its members have had estimates for ten bars."
    : "It has no positions yet.";
  return [
    ...flags.map((flag) =>
      flag === "incomplete" ? missingNote(result, roster) : note(flag, texts[flag] ?? ""),
    ),
    result.status === "warming" && note("warming", warming),
    result.breach &&
      note("breach", `This bar’s loss of ${money(-pnl)} passed the ${TESTED} before it.`),
    zoneNote(result.backtest, TESTED),
  ];
}

function columns(results) {
  const risks = results.map((result) => nextBar(result).value_at_risk);
  return {
    time: results.map(({ time }) => Date.parse(time) || 0),
    pnl: results.map(({ pnl }) => pnl),
    risk: results.map((_, at) => (Number.isFinite(risks[at - 1]) ? -risks[at - 1] : null)),
    limit: results.map((_, at) => -results[at - 1]?.limit || null),
    breach: results.map(({ breach, pnl }) => (breach ? pnl : null)),
  };
}

export class BookView {
  past = new PastView(byId("book"), [PROFIT], { at: "book_at", span: "book_bars" });

  /** `latest` is the book's newest result, which the track may not hold. */
  show(track, latest, roster, isStale) {
    const { results } = track;
    const length = intervalLength(latest.interval);
    const at = this.past.find(track, length);
    setText(byId("book-name"), latest.book);
    showFacts(byId("book-about"), at === null ? ["A book"] : about(results[at]));
    if (at === null) return;
    const [result, isNow] = [results[at], !this.past.isChosen];
    const money = moneyOf(result);
    const notes = [
      ...this.past.notes(track),
      isNow && isStale && note("stale", "Its largest members have had no new bar for too long."),
      ...reasons(result, money, isNow ? roster : null),
    ];
    setChildren(byId("book-figures"), figures(result, money));
    showNotes(byId("book-notes"), notes, "Every position is counted, and nothing is unusual.");
    this.past.draw(columns(results), { length, money });
    showContributors(result, money);
    showRisks(byId("book-risks"), result.forecasts, {
      deviation: money,
      loss: money,
      usual: USUAL,
    });
  }
}
