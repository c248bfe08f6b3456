// The series' part of the page: the table, and the one that the address names.

import { go, linked } from "./address.js";
import { USUAL, measureKey } from "./data/measures.js";
import { Roster } from "./data/roster.js";
import { Track } from "./data/track.js";
import { byId, element, link, oncePerFrame } from "./dom.js";
import { DetailView } from "./views/detail.js";
import { linkToSeries } from "./views/row.js";
import { TableView } from "./views/table.js";

const KEY_REST = 120; // Milliseconds. A held arrow key must not load every series that it passes.
const MOST_ALIKE = 6;
const SAMPLE = '{"symbol": "DJIA", "interval": "1d", "time": "2006-05-26", "close": 11278.61}';

const chartFields = () => JSON.stringify(["symbol", "interval", "at", "bars", "risk"].map(linked));

export class SeriesPart {
  roster = new Roster();
  #table = new TableView(this.roster, (row, byArrowKey) => this.#choose(row, byArrowKey));
  #detail = new DetailView();
  #news = null; // The last reply of `dashboard/table`.
  #track = null;
  #firstRow = null; // Shown while the address names no series.
  #lastFound = null; // The last link that led to a series, and the daemon's run at the time.
  #keyTimer = null;
  #drawnFor = null; // What the address said when the charts were drawn.
  #drawSoon = oncePerFrame(() => this.draw());

  /** Take a reply of `dashboard/table`. After a break, the bars held may no longer be right. */
  update(news, isAfterBreak) {
    this.#news = news;
    this.roster.update(news, Date.now());
    this.#table.update(news);
    if (isAfterBreak) this.#hold(null);
    const held = this.#track;
    this.#follow();
    this.#catchUp();
    if (held === this.#track) held?.keepUp();
    if (this.#track) this.#detail.showHeading(this.#track, this.#facts());
  }

  /** Show what the address names. */
  onAddress() {
    if (!this.#news) return;
    this.#follow();
    // A search or a new order must not wait for charts that have not changed.
    if (this.#drawnFor !== chartFields()) this.draw();
    else if (this.#track) this.#detail.showHeading(this.#track, this.#facts());
  }

  draw() {
    this.#drawnFor = chartFields();
    this.#catchUp();
    if (this.#track) this.#detail.show(this.#track, this.#facts());
    this.#table.redraw();
  }

  /** Scroll to the chosen series, if its heading is out of sight. */
  reveal() {
    const { top } = byId("detail").getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) byId("detail").scrollIntoView();
  }

  #facts() {
    const named = this.roster.measures.find((each) => measureKey(each) === linked("risk"));
    return { measure: named ?? USUAL, changeBars: this.#news.change_bars };
  }

  #catchUp() {
    const track = this.#track;
    if (track?.until === null) track.row.catchUp(track.results, this.#news.change_bars);
  }

  #choose(row, byArrowKey) {
    const open = () => {
      this.#keyTimer = null;
      go({ symbol: row.symbol, interval: row.interval }, { isStep: !byArrowKey });
    };
    this.#table.mark(row);
    clearTimeout(this.#keyTimer);
    if (byArrowKey) {
      this.#keyTimer = setTimeout(open, KEY_REST);
      return;
    }
    open();
    if (byId("detail").offsetTop > byId("series").offsetTop) this.reveal();
  }

  #follow() {
    this.#table.follow(this.#facts().measure);
    if (this.#keyTimer) return;
    const [symbol, interval] = [linked("symbol"), linked("interval")];
    const [roster, first] = [this.roster, this.#firstRow];
    this.#firstRow = (first && roster.find(first.symbol, first.interval)) ?? roster.all[0];
    const row = symbol ? roster.find(symbol, interval) : this.#firstRow;
    this.#table.mark(row);
    this.#hold(row);
    const name = [symbol, interval].filter(Boolean).join(" ");
    if (row) this.#lastFound = { name, run: this.#news.run };
    else this.#explainAbsence(symbol, name);
  }

  /** Have the track hold the bars of a row that the address needs, or nothing. */
  #hold(row) {
    const held = this.#track?.row === row ? this.#track : null;
    const wanted = row && this.#detail.past.wanted(held, row.time, row.length);
    if (held && held.span === wanted.span && held.until === wanted.until) return;
    this.#track?.close();
    this.#track = row ? new Track({ row, ...wanted }, this.#news.truth, this.#drawSoon) : null;
  }

  #explainAbsence(symbol, name) {
    const { starting, run } = this.#news;
    const show = (...parts) => this.#detail.showBlank(...parts);
    if (starting) {
      show("The daemon is starting", `It has not yet loaded ${name || "any series"}.`);
    } else if (!symbol) {
      const text = "A series appears with its first bar. Send one to a source, like this:";
      show("Waiting for the first bar", text, element("code", {}, SAMPLE));
    } else if (this.#lastFound?.name !== name) {
      const alike = this.roster.alike(symbol, MOST_ALIKE);
      const links = alike.map((row) => link(linkToSeries(row), `${row.symbol} ${row.interval}`));
      const text = "It may have been removed, or not have had a bar yet.";
      const choices = element("nav", { "aria-label": "Series with such a name" }, ...links);
      show(`The daemon has no ${name}`, links.length ? `${text} It has these:` : text, choices);
    } else if (this.#lastFound.run === run) {
      show(`${name} was removed`, "It will start afresh if another bar of it comes.");
    } else {
      show(`${name} is gone`, "The daemon has restarted, and no longer holds it.");
    }
  }
}
