// The table of series. Only the rows in view exist, however many series there are.

import { linkTo } from "../address.js";
import { byId, chip, element, oncePerFrame, setChildren, setText } from "../dom.js";
import * as format from "../format.js";
import { toneOf } from "../terms.js";

const SPARE_ROWS = 6;
const NOTABLE_CHANGE = 0.1;

const cell = (name, ...children) => element("div", { role: "gridcell", class: name }, ...children);

function changeCell(change) {
  const made = cell("change", format.signed(change, 1));
  made.dataset.tone = Math.abs(change) < NOTABLE_CHANGE ? "" : change > 0 ? "bad" : "good";
  return made;
}

function flagsCell(labels) {
  const [first, ...others] = labels;
  if (!first) return cell("flags");
  const made = cell("flags", chip(first + (others.length ? "+" : ""), toneOf(first)));
  made.title = labels.join(", ");
  return made;
}

function cellsOf(row, now) {
  row.decimals = Math.max(row.decimals, format.priceDecimals(row.close));
  const link = element("a", { href: linkTo(row), title: row.symbol, tabindex: -1 }, row.symbol);
  return [
    cell("symbol", link, element("small", {}, row.interval)),
    cell("close", format.fixed(row.close, row.decimals)),
    cell("sigma", format.volatility(row.sigma)),
    changeCell(row.change),
    cell("risk", format.loss(row.risk, format.returnDecimals(row.length, row.risk))),
    flagsCell(row.labels(now)),
    cell("age", format.duration(now - row.heard)),
  ];
}

export class TableView {
  #grid = byId("grid");
  #body = byId("rows");
  #roster;
  #onChoose;
  #arrangement = { search: "", column: "symbol", descending: false };
  #rows = [];
  #total = 0;
  #chosen = null;
  #aimedAt = false;
  #draw = oncePerFrame(() => this.#drawRows());

  /** `onChoose` gets a row, and whether it was only stepped on to by the keyboard. */
  constructor(roster, onChoose) {
    this.#roster = roster;
    this.#onChoose = onChoose;
    this.#grid.addEventListener("scroll", this.#draw, { passive: true });
    new ResizeObserver(this.#draw).observe(this.#grid);
    this.#body.addEventListener("click", (event) => this.#onClick(event));
    this.#body.addEventListener(
      "pointerenter",
      (event) => (this.#aimedAt = event.pointerType === "mouse"),
    );
    this.#body.addEventListener("pointerleave", () => (this.#aimedAt = false));
    this.#grid.addEventListener("keydown", (event) => this.#onKey(event));
    this.#wireSorting();
    this.#wireSearch();
  }

  /** Rows keep their places under the mouse, so that a click lands on the one it was aimed at. */
  update({ whole, horizon, change_bars: changeBars }) {
    setText(byId("change-unit"), `in ${format.count(changeBars, "bar")}`);
    setText(byId("risk-unit"), horizon === 1 ? "next bar" : format.count(horizon, "bar"));
    if (whole || !this.#aimedAt || this.#total !== this.#roster.all.length) this.#arrange();
    else this.#count();
    this.#draw();
  }

  redraw() {
    this.#drawRows();
  }

  mark(row) {
    if (row === this.#chosen) return;
    this.#chosen = row;
    this.#reveal(this.#rows.indexOf(row));
    this.#draw();
  }

  #arrange() {
    this.#rows = this.#roster.arranged(this.#arrangement, Date.now());
    this.#total = this.#roster.all.length;
    this.#body.style.setProperty("--count", this.#rows.length);
    this.#grid.setAttribute("aria-rowcount", this.#rows.length + 1);
    this.#count();
  }

  #count() {
    const { total, warming, stale } = this.#roster.census(Date.now());
    const [matching, all] = [format.fixed(this.#rows.length), format.fixed(total)];
    const shown = matching === all ? `${all} in all` : `${matching} of ${all}`;
    const states = Object.entries({ warming, stale }).filter(([, number]) => number);
    const parts = states.map(([state, number]) => `${format.fixed(number)} ${state}`);
    setText(byId("census"), total ? [shown, ...parts].join(" · ") : "");
    byId("no-rows").hidden = this.#rows.length > 0;
    setText(byId("no-rows"), total ? "No series matches the search." : "None yet.");
  }

  #rearrange(changes) {
    Object.assign(this.#arrangement, changes);
    const { column, descending } = this.#arrangement;
    for (const button of this.#grid.querySelectorAll("[data-sort]")) {
      const order = descending ? "descending" : "ascending";
      if (button.dataset.sort === column) button.parentElement.setAttribute("aria-sort", order);
      else button.parentElement.removeAttribute("aria-sort");
    }
    this.#arrange();
    this.#grid.scrollTop = 0;
    this.#draw();
  }

  #view() {
    const rowHeight = this.#body.getBoundingClientRect().height / this.#rows.length || 1;
    const height = this.#grid.clientHeight - this.#grid.firstElementChild.offsetHeight;
    return { rowHeight, height, top: this.#grid.scrollTop };
  }

  #drawRows() {
    const { rowHeight, height, top } = this.#view();
    const first = Math.max(0, Math.floor(top / rowHeight) - SPARE_ROWS);
    const rows = this.#rows.slice(first, Math.ceil((top + height) / rowHeight) + SPARE_ROWS);
    const [lines, now] = [this.#body.children, Date.now()];
    while (lines.length > rows.length) this.#body.lastChild.remove();
    while (lines.length < rows.length)
      this.#body.append(element("div", { role: "row", class: "row" }));
    this.#grid.removeAttribute("aria-activedescendant");
    rows.forEach((row, at) => {
      const line = lines[at];
      line.id = `row-${row.rank}`;
      line.style.setProperty("--place", first + at);
      line.setAttribute("aria-rowindex", first + at + 2);
      line.setAttribute("aria-selected", row === this.#chosen);
      line.classList.toggle("stale", row.isStale(now));
      setChildren(line, cellsOf(row, now));
      if (row === this.#chosen) this.#grid.setAttribute("aria-activedescendant", line.id);
    });
  }

  #reveal(place) {
    if (place < 0) return;
    const { rowHeight, height, top } = this.#view();
    this.#grid.scrollTop = Math.min(
      Math.max(top, (place + 1) * rowHeight - height),
      place * rowHeight,
    );
  }

  #onClick(event) {
    const line = event.target.closest(".row");
    // With a modifier, the link opens a tab.
    if (!line || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    this.#grid.focus({ preventScroll: true });
    this.#onChoose(this.#rows[line.getAttribute("aria-rowindex") - 2], false);
  }

  #onKey(event) {
    const { rowHeight, height } = this.#view();
    const page = Math.max(1, Math.floor(height / rowHeight));
    const steps = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: page,
      PageUp: -page,
      Home: -Infinity,
      End: Infinity,
    };
    if (!(event.key in steps) || !this.#rows.length) return;
    event.preventDefault();
    const wanted = this.#rows.indexOf(this.#chosen) + steps[event.key];
    this.#onChoose(this.#rows[Math.min(Math.max(wanted, 0), this.#rows.length - 1)], true);
  }

  #wireSorting() {
    for (const button of this.#grid.querySelectorAll("[data-sort]")) {
      button.addEventListener("click", () => {
        const column = button.dataset.sort;
        const again = column === this.#arrangement.column;
        this.#rearrange({
          column,
          descending: again ? !this.#arrangement.descending : column !== "symbol",
        });
      });
    }
    this.#rearrange({});
  }

  #wireSearch() {
    const search = byId("search");
    search.addEventListener("input", () => this.#rearrange({ search: search.value }));
    search.addEventListener("keydown", (event) => {
      if (!["Enter", "ArrowDown"].includes(event.key) || !this.#rows.length) return;
      event.preventDefault();
      this.#grid.focus();
      const exact = this.#rows.find((row) => row.searchText === search.value.trim().toLowerCase());
      this.#onChoose(exact ?? this.#rows[0], event.key !== "Enter");
    });
    document.addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target.matches("[type=search], [type=password]")) return;
      event.preventDefault();
      search.select();
      search.focus();
    });
  }
}
