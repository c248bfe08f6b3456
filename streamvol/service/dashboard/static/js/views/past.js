// Reaching a past bar of a series or a book: by its date, or in charts that zoom.

import { go, linkTo, linked } from "../address.js";
import { Timeline } from "../charts/timeline.js";
import { causeOf } from "../data/api.js";
import { byId, link, setChildren } from "../dom.js";
import { sentence } from "../format.js";
import { DAY, barStamp, lastMomentOf, zonedMoment } from "../times.js";
import { note } from "./parts.js";

const USUAL_SPAN = "500";
const SHARE_AFTER = 0.25; // Of the bars that are loaded around a past one, at most.

/** Whether a track has the bar at a time. One at its edge does not count, so that keys can go on. */
function holds({ results, span, until }, time) {
  const timeAt = (place) => Date.parse(results.at(place)?.time);
  return timeAt(results.length < span ? 0 : 1) <= time && (until === null || time < timeAt(-1));
}

export class PastView {
  #panel;
  #fields;
  #form;
  #timeline;
  #subject = null; // What the zoom is of.
  #written = null; // What was last put in the box for a date.
  #shown = null; // The chosen bar: its place, its time and its length.

  /** `fields` names those of the address that hold the chosen bar and the span. */
  constructor(panel, specs, fields) {
    this.#panel = panel;
    this.#fields = fields;
    this.#form = panel.querySelector(".controls");
    this.#form.append(byId("controls").content.cloneNode(true));
    const zoomButtons = this.#form.querySelectorAll("[data-zoom]");
    const choose = (time, mayRepeat) =>
      go({ [fields.at]: time === null ? null : barStamp(time, this.#shown.length) }, { mayRepeat });
    this.#timeline = new Timeline(panel.querySelector(".timeline"), zoomButtons, specs, choose);
    this.#wireForm();
  }

  /** Whether the address names a bar, rather than leaving it at the latest. */
  get isChosen() {
    return !Number.isNaN(this.#time);
  }

  get #time() {
    return lastMomentOf(linked(this.#fields.at) ?? "");
  }

  get #span() {
    const given = linked(this.#fields.span);
    const isOffered = [...this.#form.elements.span].some(({ value }) => value === given);
    return isOffered ? given : USUAL_SPAN;
  }

  /** The bars that the address needs, of which a track may hold some already: `span` up to `until`. */
  wanted(track, latestTime, length, mostBars = Infinity) {
    const [time, span] = [this.#time, Math.min(this.#span, mostBars)];
    if (!this.isChosen) return { span, until: null };
    if (track?.span === span && holds(track, time)) return { span, until: track.until };
    const until = Math.round(time + SHARE_AFTER * span * length);
    return { span, until: until < latestTime ? until : null };
  }

  /** Give the place of the bar to show. If the track has none, show why instead, and give null. */
  find(track, length) {
    const { results } = track;
    const time = this.isChosen ? this.#time : Infinity;
    const last = results.findLastIndex((result) => Date.parse(result.time) <= time);
    const place = results.length ? Math.max(last, 0) : null;
    this.#shown = { place, length, time: Date.parse(results[place]?.time) };
    if (track !== this.#subject) this.#timeline.forgetZoom();
    this.#subject = track;
    this.#showControls();
    this.#panel.classList.toggle("lacking", place === null);
    setChildren(this.#panel.querySelector(".lack"), place === null ? this.#lack(track) : []);
    return place;
  }

  /** Say which bar the figures are of, unless that is simply the latest. */
  notes({ failure }) {
    const doubt = failure && `These figures may be out of date: ${causeOf(failure)}.`;
    return [doubt && note("failed", doubt), this.#noteOnChoice()];
  }

  #noteOnChoice() {
    const asked = linked(this.#fields.at);
    if (!asked || Number.isNaN(this.#shown.time)) return null;
    if (!this.isChosen)
      return note("latest", `“${asked}” is not a date, so this is the latest bar.`);
    const { time, length } = this.#shown;
    const slack = Math.max(length, asked.includes(":") ? 0 : DAY);
    const miss =
      time > this.#time
        ? "The daemon holds no earlier bar. "
        : this.#time - time >= slack
          ? `There is no bar at ${asked}. `
          : "";
    const text = `${miss}These are the figures as of ${zonedMoment(time, length)}. `;
    return note("past", text, this.#linkToLatest());
  }

  draw(columns, context) {
    this.#timeline.show(columns, context, this.isChosen ? this.#shown.place : null);
  }

  #linkToLatest() {
    return link(linkTo({ [this.#fields.at]: null }), "Back to the latest");
  }

  #lack({ loaded, failure }) {
    const failed = failure && `its history could not be loaded: ${causeOf(failure)}`;
    const why = failed
      ? `${sentence(failed)} The page will try again.`
      : loaded
        ? "The daemon holds no bar from that early."
        : "Loading its history…";
    const hasWayBack = this.isChosen && (loaded || failure);
    return [new Text(`${why} `), ...(hasWayBack ? [this.#linkToLatest()] : [])];
  }

  #showControls() {
    const { date, span } = this.#form.elements;
    const at = (linked(this.#fields.at) ?? "").replace("T", " ");
    span.value = this.#span;
    // Only a change of the address may overwrite what is being typed.
    if (at === this.#written) return;
    date.value = this.#written = at;
    date.setCustomValidity("");
  }

  #wireForm() {
    const { date, span } = this.#form.elements;
    date.addEventListener("input", () => date.setCustomValidity(""));
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      const text = date.value.trim();
      if (text && Number.isNaN(lastMomentOf(text))) {
        date.setCustomValidity("Give a date like 2020-03-16, or a time like 2020-03-16 14:30.");
        date.reportValidity();
      } else go({ [this.#fields.at]: text }, { isStep: true });
    });
    for (const choice of span) {
      choice.addEventListener("change", () =>
        go({ [this.#fields.span]: choice.value === USUAL_SPAN ? null : choice.value }),
      );
    }
  }
}
