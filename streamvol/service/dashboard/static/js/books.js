// The books' part of the page: a card for each, and the one that the address names.

import { linked } from "./address.js";
import { BookTrack } from "./data/book-track.js";
import { byId, setText } from "./dom.js";
import { intervalLength } from "./times.js";
import { inOrder, showBookList } from "./views/book-list.js";
import { BookView } from "./views/book.js";
import { TradeView } from "./views/trade.js";

const MOST_POSITIONS_READ = 1e6; // By the daemon, for one chart.

export class BooksPart {
  #roster;
  #view = new BookView();
  #trade;
  #results = []; // The latest of each book.
  #chosen; // One of those.
  #firstName; // That of the book which is shown while the address names none.
  #track = null;

  constructor(roster) {
    this.#roster = roster;
    this.#trade = new TradeView(roster);
  }

  /** Take a reply of `dashboard/table`. After a break, the results held may no longer be right. */
  update({ books }, isAfterBreak) {
    this.#results = books;
    if (isAfterBreak) this.#track = null;
    this.onAddress();
  }

  /** Show what the address names. */
  onAddress() {
    this.#firstName = (this.#named(this.#firstName) ?? inOrder(this.#results)[0])?.book;
    this.#chosen = this.#named(linked("book") ?? this.#firstName);
    if (this.#chosen) {
      this.#hold(this.#chosen);
      this.#trade.follow(this.#chosen);
    }
    this.draw();
  }

  draw() {
    const [chosen, track] = [this.#chosen, this.#track];
    byId("books").hidden = !this.#results.length;
    byId("book").hidden = !chosen;
    setText(byId("no-book"), chosen ? "" : `The daemon has no book named ${linked("book")}.`);
    // The chosen book's card must agree with its figures, which may be a request behind.
    const shown =
      (chosen && track.until === null && !track.failure && track.results.at(-1)) || chosen;
    const results = this.#results.map((each) => (each === chosen ? shown : each));
    showBookList(results, chosen?.book, (result) => this.#isStale(result));
    if (chosen) this.#view.show(track, chosen, this.#roster, this.#isStale(chosen));
  }

  #named(name) {
    const isAlike = ({ book }) => book.toLowerCase() === name?.toLowerCase();
    return this.#results.find(({ book }) => book === name) ?? this.#results.find(isAlike);
  }

  /** With no bar from any member there is no new row, and so no flag to say that it is old. */
  #isStale({ positions, interval }) {
    const rows = positions.map(({ symbol }) => this.#roster.find(symbol, interval));
    return rows.length > 0 && rows.every((row) => row?.isStale(Date.now()));
  }

  #hold(latest) {
    const { book, time, interval, members } = latest;
    const most = Math.ceil(MOST_POSITIONS_READ / members);
    const held = this.#track?.book === book ? this.#track : null;
    const wanted = this.#view.past.wanted(held, Date.parse(time), intervalLength(interval), most);
    if (!held || held.span !== wanted.span || held.until !== wanted.until) {
      this.#track = new BookTrack({ book, ...wanted }, () => this.draw());
    }
    this.#track.keepUp(latest);
  }
}
