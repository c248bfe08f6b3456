// A uPlot chart in a figure, with a legend whose entries show values and switch columns off.

import { element, setText } from "../dom.js";
import { colour } from "../theme.js";
import { SHAPES } from "./shapes.js";

const FONT = `11px ${getComputedStyle(document.body).fontFamily}`;
const MOUSE_EVENTS = ["mousedown", "mouseup", "dblclick", "mousemove", "mouseleave", "mouseenter"];
const NO_EVENTS = Object.fromEntries(MOUSE_EVENTS.map((name) => [name, () => null]));

const LEAST_GUTTER = 44;
const DIGIT_PIXELS = 7;

const paintOf = (name) => () => colour(name);

/** The least and the greatest value in some columns. */
export function extent(...columns) {
  let [least, greatest] = [Infinity, -Infinity];
  for (const column of columns) {
    for (const value of column) {
      if (value !== null) [least, greatest] = [Math.min(least, value), Math.max(greatest, value)];
    }
  }
  return least <= greatest ? [least, greatest] : [0, 1];
}

export function padded([least, greatest], share = 0.08) {
  const margin = (greatest - least) * share || Math.abs(greatest) * 0.01 || 0.01;
  return [least - margin, greatest + margin];
}

/** Room for the longest label that the y axis of a chart of this spec would have. */
export function gutterFor({ range, tick }, columns, context) {
  const [least, greatest] = range((name) => columns[name]);
  const step = 10 ** Math.floor(Math.log10((greatest - least) / 4));
  const lengths = [least, greatest].map((value) => tick(value, step, context).length);
  return Math.max(LEAST_GUTTER, 12 + DIGIT_PIXELS * Math.max(...lengths));
}

export class Chart {
  #spec;
  #box;
  #plot;
  #entries;
  #columns = null;
  #places = [];
  #context = {};
  #ticks = new Map();
  #hidden = new Set();

  /**
   * Each of `spec.layers` draws some columns in a shape and a colour, the first on top, and `read`
   * gives its value at a place. `range` and `tick` make the y axis, and `ticks` the x axis. They
   * are also given the context, which says such things as the columns' units.
   */
  constructor(figure, spec) {
    this.#spec = spec;
    this.#box = figure.querySelector(".plot");
    this.#entries = spec.layers.map((layer) => this.#entry(layer));
    figure.querySelector(".legend").append(...this.#entries);
    this.#plot = new uPlot(this.#options(), [[], ...this.#drawn().map(() => [])], this.#box);
    new ResizeObserver(() => this.#resize()).observe(this.#box);
  }

  /** Draw the columns; or, if `blank` is given, say that instead. */
  show(columns, context, blank) {
    this.#columns = columns;
    this.#places = [...Object.values(columns)[0].keys()];
    this.#context = context;
    if (blank) this.#box.dataset.blank = blank;
    else delete this.#box.dataset.blank;
    this.#spec.layers.forEach((layer, at) => {
      const isEmpty = layer.isOptional && columns[layer.columns[0]].every((each) => each === null);
      this.#entries[at].hidden = Boolean(blank || isEmpty);
      setText(this.#entries[at].children[1], layer.labelIn?.(context) ?? layer.label);
    });
    this.#draw();
  }

  /** Put the values at a place in the legend. */
  read(place) {
    this.#spec.layers.forEach((layer, at) => {
      setText(this.#entries[at].lastChild, layer.read?.(this.#columns, place, this.#context) ?? "");
    });
  }

  /** Move the cursor to a place, or away if it is null. */
  point(place, label) {
    const left = place === null ? -10 : this.#plot.valToPos(place, "x");
    this.#plot.setCursor({ left, top: place === null ? -10 : 1 }, false);
    this.#box.style.setProperty("--cursor", `${this.#plot.bbox.left / devicePixelRatio + left}px`);
    setText(this.#box.querySelector(".moment"), label);
  }

  /** Shade what lies between two places, or nothing if they are the same. */
  shade(from, to) {
    const [left, right] = [from, to].map((place) => this.#plot.valToPos(place, "x"));
    const height = this.#plot.over.clientHeight;
    this.#plot.setSelect({ left, width: right - left, top: 0, height }, false);
  }

  /** The place under a pointer. */
  placeAt({ clientX }) {
    const left = clientX - this.#plot.over.getBoundingClientRect().left;
    return this.#plot.posToIdx(left);
  }

  #drawn() {
    return this.#spec.layers
      .toReversed()
      .flatMap((layer) => layer.columns.map((name) => ({ layer, name })));
  }

  #shown(name) {
    const hidden = [...this.#hidden].some((layer) => layer.columns.includes(name));
    return hidden ? this.#places.map(() => null) : this.#columns[name];
  }

  #draw() {
    if (!this.#columns) return;
    this.#plot.setData([this.#places, ...this.#drawn().map(({ name }) => this.#shown(name))]);
  }

  #resize() {
    const { clientWidth: width, clientHeight: height } = this.#box;
    if (width) this.#plot.setSize({ width, height });
  }

  #entry(layer) {
    const swatch = element("span", { class: `swatch ${layer.shape}` });
    swatch.style.setProperty("--colour", `var(--${layer.colour})`);
    const button = element(
      "button",
      { "aria-pressed": true },
      swatch,
      element("span"),
      element("b"),
    );
    button.addEventListener("click", () => {
      if (!this.#hidden.delete(layer)) this.#hidden.add(layer);
      button.setAttribute("aria-pressed", !this.#hidden.has(layer));
      this.#draw();
    });
    return button;
  }

  #options() {
    const { range, margin } = this.#spec;
    const drawn = this.#drawn();
    const bandStart = drawn.findIndex(({ layer }) => layer.shape === "band") + 1;
    const series = drawn.map(({ layer }) => ({
      points: { show: false },
      pxAlign: 0,
      ...SHAPES[layer.shape](paintOf(layer.colour), layer.width),
    }));
    const lastPlace = () => Math.max(this.#places.length - 1, 0);
    return {
      width: 300,
      height: 100,
      padding: [8, 8, 0, 0],
      legend: { show: false },
      // The pointer is followed for all the charts at once, by touch and keyboard too.
      cursor: { y: false, points: { show: false }, bind: NO_EVENTS },
      scales: {
        x: { time: false, range: () => [-margin, lastPlace() + margin] },
        y: { range: () => (this.#columns ? range((name) => this.#shown(name)) : [0, 1]) },
      },
      axes: this.#axes(),
      series: [{}, ...series],
      bands: bandStart ? [{ series: [bandStart + 1, bandStart], fill: paintOf("band") }] : [],
    };
  }

  #axes() {
    const { ticks, tick } = this.#spec;
    const common = {
      font: FONT,
      stroke: paintOf("muted"),
      ticks: { show: false },
      grid: { stroke: paintOf("grid"), width: 1 },
    };
    const splits = (plot) => {
      if (this.#columns) this.#ticks = ticks(this.#columns, plot.width, this.#context);
      return [...this.#ticks.keys()];
    };
    return [
      { ...common, size: 26, splits, values: () => [...this.#ticks.values()] },
      {
        ...common,
        size: () => this.#context.gutter ?? LEAST_GUTTER,
        space: 26,
        gap: 6,
        values: (_plot, values, _axis, _space, step) =>
          this.#columns ? values.map((value) => tick(value, step, this.#context)) : [],
      },
    ];
  }
}
