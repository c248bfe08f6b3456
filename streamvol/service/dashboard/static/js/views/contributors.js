// The positions that add most to a book's risk, and the hedges that take most from it.

import { byId, element, setChildren, setText } from "../dom.js";
import { count, percent, signed } from "../format.js";
import { linkToSeries, symbolParts } from "./row.js";

const cell = (...children) => element("td", {}, ...children);

function shareBar(share, [least, greatest]) {
  const bar = element("span", { class: "share", "data-tone": share < 0 ? "good" : "info" });
  const place = (value) => (value - least) / (greatest - least || 1);
  bar.style.setProperty("--from", place(Math.min(share, 0)));
  bar.style.setProperty("--to", place(Math.max(share, 0)));
  return bar;
}

export function showContributors(result, money) {
  const { positions, others, others_share: othersShare, interval } = result;
  const [{ h, value_at_risk: risk }] = result.forecasts; // Shares are of the first horizon.
  const shares = [0, ...positions.map(({ share }) => share)];
  const range = [Math.min(...shares), Math.max(...shares)];
  const row = (name, exposure, share, bar = "") =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, name),
      cell(exposure),
      cell(bar),
      cell(percent(share, 1)),
      cell(money(share * risk)),
    );
  const member = ({ symbol, exposure, share }) => {
    const attributes = { href: linkToSeries({ symbol, interval }), class: "name", title: symbol };
    const name = element("a", attributes, ...symbolParts(symbol));
    return row(name, signed(money(exposure)), share, shareBar(share, range));
  };
  const title = (text) => element("tr", {}, element("th", { scope: "rowgroup", colspan: 5 }, text));
  const hedges = positions.filter(({ share }) => share < 0).map(member);
  setText(byId("contribution-unit"), `of the 99% VaR over ${count(h, "bar")}`);
  setChildren(byId("contributors"), positions.filter(({ share }) => share >= 0).map(member));
  setChildren(byId("hedges"), hedges.length ? [title("Hedges"), ...hedges] : []);
  setChildren(byId("others"), others ? [row(count(others, "other"), "", othersShare)] : []);
  byId("no-contributors").hidden = positions.length > 0;
}
