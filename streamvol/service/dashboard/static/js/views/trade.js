// The box for trying a trade. Its legs stay out of the address, since positions are confidential.

import { causeOf, get } from "../data/api.js";
import { nextBar, versionOf } from "../data/book-track.js";
import { byId, chip, element, setChildren, setText } from "../dom.js";
import { NOTHING, firstFew, parseAmount, percent, sentence, signed } from "../format.js";
import { intervalLength, zonedMoment } from "../times.js";
import { POINTS } from "../units.js";
import { limitUsed, moneyOf } from "./book-parts.js";

const MOST_SUGGESTED = 12;
const MOST_NAMED = 3;

const amountText = new Intl.NumberFormat("en", { maximumSignificantDigits: 15 }).format;

function legText({ row, amount, kind }) {
  const unit = row.units === POINTS ? " a point" : kind === "quantities" ? " units" : "";
  return `${amount < 0 ? "Sell" : "Buy"} ${amountText(Math.abs(amount))}${unit} of ${row.symbol}`;
}

function comparison(before, after) {
  const money = moneyOf(before.status === "ok" ? before : after);
  const line = (name, read, text = money) => {
    const [was, would] = [read(before), read(after)];
    const change = was === null || would === null ? NOTHING : signed(text(would - was));
    const cells = [text(was), text(would), change].map((each) => element("td", {}, each));
    return element("tr", {}, element("th", { scope: "row" }, name), ...cells);
  };
  return [
    line("99% VaR", (result) => nextBar(result).value_at_risk),
    line("Shortfall", (result) => nextBar(result).expected_shortfall),
    ...(after.limit === null ? [] : [line("Limit used", limitUsed, (used) => percent(used, 0))]),
  ];
}

/** A pass is given only if every position was counted. */
function verdict(after) {
  const [money, risk] = [moneyOf(after), nextBar(after).value_at_risk];
  const leftOut = after.positions.filter(({ share }) => share === null).map(({ symbol }) => symbol);
  const omission = leftOut.length ? ` This leaves out ${firstFew(leftOut, MOST_NAMED)}.` : "";
  const room = money(Math.abs(after.limit - risk));
  if (risk === null) return [chip("warming", "info"), " The risk is not known yet."];
  if (after.flags.includes("over_limit"))
    return [chip("over the limit", "bad"), ` By ${room}.${omission}`];
  if (omission) return [chip("incomplete", "warn"), omission];
  return after.limit === null ? [] : [chip("within the limit", "good"), ` With ${room} to spare.`];
}

export class TradeView {
  #form = byId("trade");
  #roster;
  #latest = null; // The book's result.
  #legs = [];
  #answered = null; // The legs and the book's version that the answer on show is for.
  #busy = false;

  constructor(roster) {
    this.#roster = roster;
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#addLeg();
    });
    this.#form.elements.symbol.addEventListener("input", ({ target }) => {
      const options = this.#alike(target.value).map(({ symbol }) =>
        element("option", { value: symbol }),
      );
      setChildren(byId("trade-symbols"), options);
    });
  }

  /** Keep the answer up with the book. Another book starts with no trade. */
  follow(latest) {
    const isOther = latest.book !== this.#latest?.book;
    this.#latest = latest;
    if (isOther) this.#setLegs([]);
    else this.#ask();
  }

  #alike(symbol) {
    return this.#roster.alike(symbol, MOST_SUGGESTED, this.#latest.interval);
  }

  #addLeg() {
    const { symbol, amount: box, kind } = this.#form.elements;
    const { interval } = this.#latest;
    const [row, amount] = [this.#roster.find(symbol.value, interval), parseAmount(box.value)];
    if (!row) {
      const alike = this.#alike(symbol.value).map((each) => each.symbol);
      const advice = alike.length ? ` It has ${firstFew(alike, MOST_NAMED)}.` : "";
      this.#refuse(symbol, `The daemon has no ${symbol.value} ${interval}.${advice}`);
    } else if (!amount) {
      this.#refuse(box, "Give an amount like 250,000 to buy, or −1.5m to sell.");
    } else {
      const others = this.#legs.filter((leg) => leg.row !== row);
      this.#setLegs([...others, { row, amount, kind: kind.value }]);
    }
  }

  #refuse(box, text) {
    setText(byId("trade-refusal"), text);
    box.select();
    box.focus();
  }

  #setLegs(legs) {
    this.#legs = legs;
    const items = legs.map((leg) => {
      const drop = element("button", { "aria-label": `Drop ${leg.row.symbol}` }, "×");
      drop.addEventListener("click", () => {
        this.#setLegs(this.#legs.filter((each) => each !== leg));
        this.#form.elements.symbol.focus();
      });
      return element("li", {}, element("span", {}, legText(leg)), drop);
    });
    byId("legs").replaceChildren(...items);
    byId("trade-hint").hidden = legs.length > 0;
    byId("trade-answer").hidden = true;
    setText(byId("trade-refusal"), "");
    setText(byId("trade-failure"), "");
    this.#ask();
  }

  async #ask() {
    const [legs, version] = [this.#legs, versionOf(this.#latest)];
    const isAnswered = this.#answered?.legs === legs && this.#answered.version === version;
    if (this.#busy || isAnswered || !legs.length) return;
    this.#busy = true;
    const { pair, failure } = await this.#beforeAndAfter(legs).then(
      (pair) => ({ pair }),
      (failure) => ({ failure }),
    );
    this.#busy = false;
    if (legs !== this.#legs) return this.#ask();
    setText(byId("trade-failure"), failure ? sentence(`no answer: ${causeOf(failure)}`) : "");
    if (failure) byId("trade-answer").hidden = true;
    // Otherwise a bar came between the two, and they are asked for again with the next news.
    else if (pair[0].time === pair[1].time) {
      this.#answered = { legs, version };
      this.#show(...pair);
    }
  }

  async #beforeAndAfter(legs) {
    const sizes = (kind) =>
      legs
        .filter((leg) => leg.kind === kind)
        .map(({ row, amount }) => `${row.symbol}:${amount}`)
        .join(",");
    const { book } = this.#latest;
    const trade = { positions: sizes("positions"), quantities: sizes("quantities") };
    const after = await get("api/risk", { book, ...trade });
    const isSameBar = after.time === this.#latest.time;
    return [isSameBar ? this.#latest : await get("api/risk", { book }), after];
  }

  #show(before, after) {
    const time = after.time && zonedMoment(Date.parse(after.time), intervalLength(after.interval));
    byId("trade-answer").hidden = false;
    setChildren(byId("trade-figures"), comparison(before, after));
    setChildren(byId("trade-verdict"), [element("span", {}, ...verdict(after))]);
    setText(byId("trade-time"), time ? `As of ${time}. Nothing is traded.` : "");
  }
}
