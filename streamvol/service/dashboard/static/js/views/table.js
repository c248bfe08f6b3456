// The table of series. Only the rows in view exist, however many series there are.

import { go, linked } from "../address.js";
import { USUAL, measureKey, measureName } from "../data/measures.js";
import { IN_UNITS, SORT_VALUES } from "../data/roster.js";
import { byId, element, oncePerFrame, setChildren, setText } from "../dom.js";
import { count, fixed } from "../format.js";
import { cellsOf, roomFor } from "./row.js";

const SPARE_ROWS = 6;

/** The address gives the order as a column's name, after a minus sign if it descends. */
function linkedOrder() {
  const [, minus, column] = /^(-?)(.*)$/s.exec(linked("sort") ?? "");
  const isKnown = Object.hasOwn(SORT_VALUES, column);
  return { column: isKnown ? column : "symbol", descending: isKnown && Boolean(minus) };
}

export class TableView {
  #grid = byId("grid");
  #body = byId("rows");
  #roster;
  #onChoose;
  #arrangement = { search: "", ...linkedOrder(), measure: USUAL };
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
    new ResizeObserver(oncePerFrame(() => this.#fit())).observe(byId("series"));
    this.#body.addEventListener("click", (event) => this.#onClick(event));
    this.#body.addEventListener(
      "pointerenter",
      (event) => (this.#aimedAt = event.pointerType === "mouse"),
    );
    this.#body.addEventListener("pointerleave", () => (this.#aimedAt = false));
    this.#grid.addEventListener("keydown", (event) => this.#onKey(event));
    this.#wireSorting();
    this.#wireSearch();
    byId("measure").addEventListener("change", ({ target: { value } }) =>
      go({ risk: value === measureKey(USUAL) ? null : value }),
    );
  }

  /** Search, sort and give the value at risk as the address says. */
  follow(measure) {
    const wanted = { search: linked("search") ?? "", ...linkedOrder(), measure };
    const choices = this.#roster.measures.map((each) =>
      element("option", { value: measureKey(each) }, `${measureName(each)} VaR`),
    );
    setChildren(byId("measure"), choices);
    byId("measure").hidden = choices.length < 2;
    if (byId("measure").value !== measureKey(measure)) byId("measure").value = measureKey(measure);
    if (byId("search").value !== wanted.search) byId("search").value = wanted.search;
    setText(byId("risk-name"), measureName(measure));
    for (const button of this.#grid.querySelectorAll("[data-sort]")) {
      const order = wanted.descending ? "descending" : "ascending";
      button.parentElement.ariaSort = button.dataset.sort === wanted.column ? order : null;
    }
    if (JSON.stringify(wanted) === JSON.stringify(this.#arrangement)) return;
    this.#arrangement = wanted;
    this.#arrange();
    this.#grid.scrollTop = 0;
    this.#draw();
  }

  /** Rows keep their places under the mouse, so that a click lands on the one it was aimed at. */
  update({ whole, horizon, change_bars: changeBars }) {
    setText(byId("change-unit"), count(changeBars, "bar"));
    setText(byId("risk-unit"), `VaR, ${count(horizon, "bar")}`);
    if (whole || !this.#aimedAt || this.#total !== this.#roster.all.length) this.#arrange();
    else this.#count();
    this.#fit();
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
    const { total, ...states } = this.#roster.census(Date.now());
    const [matching, all] = [fixed(this.#rows.length), fixed(total)];
    const shown = matching === all ? `${all} in all` : `${matching} of ${all}`;
    const found = Object.entries(states).filter(([, number]) => number);
    const parts = found.map(([state, number]) => `${fixed(number)}\u00a0${state}`);
    setText(byId("census"), total ? [shown, ...parts].join(" · ") : "");
    byId("no-rows").hidden = this.#rows.length > 0;
    setText(byId("no-rows"), total ? "No series matches the search." : "None yet.");
    const isMixed = () => this.#rows.some((row) => row.units !== this.#rows[0].units);
    byId("sorted-apart").hidden = !(IN_UNITS.has(this.#arrangement.column) && isMixed());
  }

  /** Give each row two lines if one would cut a symbol short. */
  #fit() {
    const { fontSize, fontFamily } = getComputedStyle(this.#grid);
    const room = roomFor(this.#roster.all, `600 ${fontSize} ${fontFamily}`);
    const [grid, top] = [this.#grid, this.#grid.scrollTop];
    grid.style.setProperty("--close-characters", room.closeCharacters);
    const fits = byId("symbol-room").offsetWidth >= room.symbolPixels;
    if (fits === grid.classList.contains("two-lines")) {
      const { rowHeight } = this.#view();
      grid.classList.toggle("two-lines", !fits);
      grid.scrollTop = (top * this.#view().rowHeight) / rowHeight;
    }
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
      setChildren(line, cellsOf(row, this.#arrangement.measure, now));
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
        const descending = again ? !this.#arrangement.descending : column !== "symbol";
        const sort = descending ? `-${column}` : column;
        go({ sort: sort === "symbol" ? null : sort });
      });
    }
  }

  #wireSearch() {
    const search = byId("search");
    search.addEventListener("input", () => go({ search: search.value }));
    search.addEventListener("keydown", (event) => {
      if (!["Enter", "ArrowDown"].includes(event.key) || !this.#rows.length) return;
      event.preventDefault();
      this.#grid.focus();
      const exact = this.#rows.find((row) => row.searchText === search.value.trim().toLowerCase());
      this.#onChoose(exact ?? this.#rows[0], event.key !== "Enter");
    });
    document.addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target.matches("input:not([type=radio])")) return;
      event.preventDefault();
      search.select();
      search.focus();
    });
  }
}
