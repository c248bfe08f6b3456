// Charts that share an axis of time: the cursor that reads them, the chosen bar, and the zoom.

import { moment } from "../times.js";
import { Chart, gutterFor } from "./chart.js";
import { timeTicks } from "./time-axis.js";

const TICK_PIXELS = 52;
const DRAG_PIXELS = 6;
const FEWEST_BARS = 10;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity };
const KEY_ZOOMS = { "+": 0.5, "=": 0.5, "-": 2 };

const within = (value, least, most) => Math.min(Math.max(value, least), most);
const ticks = ({ time }, width, { length, gutter }) =>
  timeTicks(time, length, (width - gutter) / TICK_PIXELS);

export class Timeline {
  #specs;
  #charts;
  #onChoose;
  #zoomButtons;
  #columns = null; // Of every bar that is held. Places count these.
  #context;
  #chosen = null; // A place, or null for the latest.
  #zoom = null; // How many bars are in view, and the time of the last, which is null for the latest.
  #pointer = null; // Where the mouse rests, while the bars move on beneath it.
  #pressed = null;

  /**
   * `specs` has one for each figure in the box. `onChoose` gets the time of a bar, or null for the
   * latest, and whether a held key chose it.
   */
  constructor(box, zoomButtons, specs, onChoose) {
    const figures = [...box.querySelectorAll("figure")];
    this.#specs = specs;
    this.#charts = specs.map((spec, at) => new Chart(figures[at], { ...spec, ticks, margin: 0.5 }));
    this.#onChoose = onChoose;
    this.#zoomButtons = zoomButtons;
    for (const plot of box.querySelectorAll(".plot")) this.#followPointer(plot);
    for (const button of zoomButtons) {
      button.addEventListener("click", () => this.#zoomBy(Number(button.dataset.zoom)));
    }
    box.addEventListener("keydown", (event) => this.#onKey(event));
  }

  /** The context has the bars' `length`, and whatever else the specs read. */
  show(columns, context, chosen) {
    const isNewChoice = this.#columns?.time[this.#chosen] !== columns.time[chosen];
    [this.#columns, this.#context, this.#chosen] = [columns, context, chosen];
    const [from, to] = this.#view();
    const place = chosen ?? this.#count - 1;
    if (isNewChoice && (place < from || place >= to))
      this.#look(place - (to - from) / 2, to - from);
    else this.#draw();
  }

  /** Show every bar when it is next drawn. */
  forgetZoom() {
    this.#zoom = null;
  }

  get #count() {
    return this.#columns.time.length;
  }

  /** The first place in view, and the one after the last. */
  #view() {
    if (!this.#zoom) return [0, this.#count];
    const { bars, last } = this.#zoom;
    const end = last === null ? this.#count : this.#columns.time.indexOf(last) + 1;
    const to = Math.min(Math.max(end, bars), this.#count);
    return [Math.max(to - bars, 0), to];
  }

  #look(from, wanted) {
    const bars = Math.max(Math.round(wanted), FEWEST_BARS);
    const to = Math.max(Math.round(from), 0) + bars;
    this.#zoom =
      bars >= this.#count
        ? null
        : { bars, last: to < this.#count ? this.#columns.time[to - 1] : null };
    this.#draw();
  }

  #zoomBy(factor) {
    const [from, to] = this.#view();
    const bars = Math.max(factor * (to - from), FEWEST_BARS);
    const isInView = this.#chosen !== null && this.#chosen >= from && this.#chosen < to;
    const centre = isInView ? this.#chosen : to < this.#count ? (from + to) / 2 : to;
    this.#look(centre - bars / 2, bars);
  }

  #draw() {
    const [from, to] = this.#view();
    const sliced = Object.entries(this.#columns).map(([name, all]) => [name, all.slice(from, to)]);
    const shown = Object.fromEntries(sliced);
    // One gutter for all, so that the charts line up.
    const gutter = Math.max(...this.#specs.map((spec) => gutterFor(spec, shown, this.#context)));
    this.#charts.forEach((chart, at) => {
      const blank = this.#specs[at].blank?.(shown) || (to - from < 2 && "A chart needs two bars");
      chart.show(shown, { ...this.#context, gutter }, blank);
    });
    for (const button of this.#zoomButtons) {
      const isSpent = button.dataset.zoom > 1 ? !this.#zoom : to - from <= FEWEST_BARS;
      button.setAttribute("aria-disabled", isSpent);
    }
    // uPlot takes its new scales in a task of its own.
    queueMicrotask(() => this.#read());
  }

  #placeAt(pointer) {
    return this.#view()[0] + this.#charts.at(-1).placeAt(pointer);
  }

  #read() {
    if (!this.#columns) return;
    const [from, to] = this.#view();
    const wanted = this.#pointer ? this.#placeAt(this.#pointer) : this.#chosen;
    const isInView = wanted !== null && wanted >= from && wanted < to;
    // With no cursor, the legend's values would pass for the latest bar's.
    const place = isInView ? wanted : to < this.#count ? to - 1 : null;
    const label = place === null ? "" : moment(this.#columns.time[place], this.#context.length);
    const dragged = this.#dragged()?.map((each) => each - from) ?? [0, 0];
    for (const chart of this.#charts) {
      chart.point(place === null ? null : place - from, label);
      chart.read((place ?? to - 1) - from);
      chart.shade(...dragged);
    }
  }

  /** The first and last places that the mouse has been dragged over, if it has. */
  #dragged() {
    const ends = [this.#pressed, this.#pointer];
    if (ends.includes(null) || Math.abs(ends[0].clientX - ends[1].clientX) < DRAG_PIXELS)
      return null;
    return ends.map((end) => this.#placeAt(end)).sort((a, b) => a - b);
  }

  #followPointer(plot) {
    const follow = ({ clientX }) => {
      this.#pointer = { clientX };
      this.#read();
    };
    const leave = () => {
      this.#pointer = this.#pressed = null;
      this.#read();
    };
    plot.addEventListener("pointerdown", (event) => {
      if (event.button || plot.dataset.blank) return;
      plot.setPointerCapture(event.pointerId);
      // A finger reads the bars that it passes over, and so cannot also drag.
      this.#pressed = event.pointerType === "mouse" ? { clientX: event.clientX } : null;
      follow(event);
    });
    plot.addEventListener("pointerup", (event) => {
      if (!plot.hasPointerCapture(event.pointerId)) return;
      const [dragged, place] = [this.#dragged(), this.#placeAt(event)];
      this.#pressed = null;
      if (dragged) this.#look(dragged[0], dragged[1] - dragged[0] + 1);
      else this.#onChoose(this.#columns.time[place], false);
    });
    plot.addEventListener("pointermove", follow);
    plot.addEventListener("pointercancel", leave);
    plot.addEventListener("pointerleave", leave);
  }

  #onKey(event) {
    if (event.altKey || event.metaKey || event.ctrlKey) return;
    if (event.key in KEY_ZOOMS) this.#zoomBy(KEY_ZOOMS[event.key]);
    else if (event.key === "Escape") {
      this.#look(0, this.#count);
      this.#onChoose(null, false);
    } else if (event.key in KEY_STEPS) {
      const last = this.#count - 1;
      const wanted = (this.#chosen ?? last) + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1);
      this.#pointer = null;
      this.#onChoose(this.#columns.time[within(wanted, 0, last)], event.repeat);
    } else return;
    event.preventDefault();
  }
}
