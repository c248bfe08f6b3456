// What each chart draws.

import { USUAL, measureName } from "../data/measures.js";
import { count, fixed, signed, stepDecimals } from "../format.js";
import { band } from "../units.js";
import { extent, padded } from "./chart.js";

const PAPER_SHARE_IN_SCALE = 0.95;

const numberTick = (value, step) => fixed(value, stepDecimals(step));
const tickInUnits = (value, step, { units }) => units.tick(value, step);

function volatilityLayer(name, label, shape, more = {}) {
  const read = (columns, at, { units }) => units.volatility(columns[name][at]);
  return { label, columns: [name], colour: name, shape, read, ...more };
}

function moveLayer(name, colour, shape, more) {
  const read = (columns, at, { units, decimals }) =>
    signed(units.text(columns[name][at], decimals));
  return { columns: [name], colour, shape, read, ...more };
}

const BREACHES = { label: "Breach", columns: ["breach"], colour: "bad", shape: "discs" };

const aroundZero =
  (...names) =>
  (column) =>
    padded(extent([0], ...names.map(column)));

/** The paper's highest few estimates would flatten all the rest. */
function volatilityRange(column) {
  const papers = Float64Array.from(column("paper").filter(Boolean)).sort();
  const most = papers[Math.floor(PAPER_SHARE_IN_SCALE * papers.length)] ?? null;
  return [0, 1.06 * extent(column("high"), column("filter"), column("truth"), [most])[1]];
}

export const VOLATILITY = {
  layers: [
    volatilityLayer("filter", "Filter", "line", { width: 1.6 }),
    volatilityLayer("truth", "Truth", "line", { width: 1, isOptional: true }),
    volatilityLayer("paper", "Paper’s σ̂", "dots"),
    {
      label: "90% band",
      columns: ["low", "high"],
      colour: "band",
      shape: "band",
      read: ({ low, high }, at, { units }) => band(units, low[at], high[at]),
    },
  ],
  range: volatilityRange,
  tick: tickInUnits,
  blank({ filter }) {
    const estimates = filter.filter((value) => value !== null).length;
    return estimates ? estimates < 2 && "A chart needs two estimates" : "No estimates yet";
  },
};

export const RETURNS = {
  layers: [
    BREACHES,
    {
      label: "Flagged",
      columns: ["flagged"],
      colour: "flagged",
      shape: "diamonds",
      read: ({ flags }, at) => flags[at].join(", "),
    },
    moveLayer("limit", "filter", "line", { label: `${measureName(USUAL)} VaR` }),
    moveLayer("otherLimit", "other-limit", "line", {
      labelIn: ({ measure }) => `${measureName(measure)} VaR`,
      isOptional: true,
    }),
    moveLayer("moves", "return", "stems", { labelIn: ({ units }) => units.words.change }),
  ],
  range: aroundZero("moves", "limit", "otherLimit", "breach", "flagged"),
  tick: tickInUnits,
};

export const PRICE = {
  layers: [
    {
      label: "Close",
      columns: ["close"],
      colour: "price",
      shape: "line",
      width: 1.25,
      read: ({ close }, at, { priceDecimals }) => fixed(close[at], priceDecimals),
    },
  ],
  range: (column) => padded(extent(column("close"))),
  tick: numberTick,
};

function moneyLayer(name, label, colour, shape, more) {
  const read = (columns, at, { money }) => signed(money(columns[name][at]));
  return { label, columns: [name], colour, shape, read, ...more };
}

const FAR_LIMIT = 2; // Times the worst loss or risk. A limit beyond it would flatten the chart.

export const PROFIT = {
  layers: [
    BREACHES,
    moneyLayer("risk", "99% VaR", "filter", "line"),
    moneyLayer("limit", "Limit", "warn", "dashes", { isOptional: true }),
    moneyLayer("pnl", "Profit", "return", "stems"),
  ],
  range(column) {
    const [least, greatest] = extent([0], ...["pnl", "risk", "breach"].map(column));
    const limits = column("limit").filter((limit) => limit > FAR_LIMIT * least);
    return padded(extent([least, greatest], limits));
  },
  tick: numberTick,
  blank: ({ time }) => time.length < 2 && "The chart begins with the book’s second result",
};

export const FORECAST = {
  layers: [
    { label: "Filter", columns: ["filter"], colour: "filter", shape: "joined" },
    { label: "Paper", columns: ["paper"], colour: "paper", shape: "joined" },
  ],
  range: (column) => [0, 1.2 * extent(column("filter"), column("paper"))[1]],
  tick: tickInUnits,
  ticks({ horizon }, width) {
    const every = Math.ceil(horizon.length / Math.max(1, Math.floor(width / 56)));
    return new Map(
      horizon.map((h, at) => [at, count(h, "bar")]).filter(([at]) => at % every === 0),
    );
  },
  margin: 0.35,
};
