// A card for each book, with its risk against its limit.

import { linkTo } from "../address.js";
import { nextBar } from "../data/book-track.js";
import { byId, chip, element, setChildren, setText } from "../dom.js";
import { fixed } from "../format.js";
import { plain, toneOf } from "../terms.js";
import { limitBar, moneyOf } from "./book-parts.js";

const byName = new Intl.Collator("en", { numeric: true }).compare;
const has = (result, flag) => result.flags.includes(flag);
const concern = (result) => 2 * has(result, "over_limit") + has(result, "incomplete");

/** Those that need care come first. */
export const inOrder = (results) =>
  results.toSorted((a, b) => concern(b) - concern(a) || byName(a.book, b.book));

function card(result, isChosen, isStale) {
  const { book, limit, flags, status, backtest } = result;
  const money = moneyOf(result);
  const states = [
    isStale && "stale",
    status !== "ok" && status,
    backtest.zone !== "green" && backtest.zone,
  ];
  const labels = [...flags, ...states.filter(Boolean)];
  return element(
    "a",
    { href: linkTo({ book }), "data-book": book, "aria-current": isChosen },
    element("strong", {}, book),
    element(
      "span",
      { class: "labels" },
      element("b", {}, `VaR ${money(nextBar(result).value_at_risk)}`),
      element("small", {}, limit === null ? "no limit" : `limit ${money(limit)}`),
    ),
    ...(limit === null ? [] : [limitBar(result)]),
    element("span", { class: "labels" }, ...labels.map((each) => chip(plain(each), toneOf(each)))),
  );
}

/** A lone book needs no card. `isStale` tells that of a result. */
export function showBookList(results, chosen, isStale) {
  const over = results.filter((each) => has(each, "over_limit")).length;
  const counts = [`${fixed(results.length)} in all`, over && `${fixed(over)} over the limit`];
  byId("book-list").hidden = results.length < 2 && chosen !== undefined;
  setText(byId("book-census"), counts.filter(Boolean).join(" · "));
  setChildren(
    byId("book-cards"),
    inOrder(results).map((each) => card(each, each.book === chosen, isStale(each))),
  );
}
