// What each chart draws.

import { band, count, fixed, percent, signed, volatility } from "../format.js";
import { extent, padded, stepDecimals } from "./chart.js";

const PAPER_SHARE_IN_SCALE = 0.95;

const percentTick = (value, step) => percent(value, stepDecimals(100 * step));
const hasAny = (column) => column.some((value) => value !== null);

function volatilityLayer(name, label, shape, more = {}) {
  const read = (columns, at) => volatility(columns[name][at]);
  return { label, columns: [name], colour: name, shape, read, ...more };
}

/** The paper's highest few estimates would flatten all the rest. */
function volatilityRange(column) {
  const papers = Float64Array.from(column("paper").filter(Boolean)).sort();
  const most = papers[Math.floor(PAPER_SHARE_IN_SCALE * papers.length)] ?? null;
  return [0, 1.06 * extent(column("high"), column("filter"), column("truth"), [most])[1]];
}

export const VOLATILITY = {
  layers: [
    volatilityLayer("filter", "Filter", "line", { width: 1.6 }),
    volatilityLayer("truth", "Truth", "line", { width: 1, when: ({ truth }) => hasAny(truth) }),
    volatilityLayer("paper", "Paper’s σ̂", "dots"),
    {
      label: "90% band",
      columns: ["low", "high"],
      colour: "band",
      shape: "band",
      read: ({ low, high }, at) => band(low[at], high[at]),
    },
  ],
  range: volatilityRange,
  tick: percentTick,
};

export const RETURNS = {
  layers: [
    { label: "Breach", columns: ["breach"], colour: "bad", shape: "discs" },
    {
      label: "Flagged",
      columns: ["flagged"],
      colour: "flagged",
      shape: "diamonds",
      read: ({ flags }, at) => flags[at].join(", "),
    },
    {
      label: "99% VaR",
      columns: ["limit"],
      colour: "filter",
      shape: "line",
      read: ({ limit, decimals }, at) => percent(limit[at], decimals.loss),
    },
    {
      label: "Return",
      columns: ["returns"],
      colour: "return",
      shape: "stems",
      read: ({ returns, decimals }, at) => signed(returns[at], decimals.loss),
    },
  ],
  range: (column) => padded(extent([0], ...["returns", "limit", "breach", "flagged"].map(column))),
  tick: percentTick,
};

export const PRICE = {
  layers: [
    {
      label: "Close",
      columns: ["close"],
      colour: "price",
      shape: "line",
      width: 1.25,
      read: ({ close, decimals }, at) => fixed(close[at], decimals.price),
    },
  ],
  range: (column) => padded(extent(column("close"))),
  tick: (value, step) => fixed(value, stepDecimals(step)),
};

export const FORECAST = {
  layers: [
    { label: "Filter", columns: ["filter"], colour: "filter", shape: "joined" },
    { label: "Paper", columns: ["paper"], colour: "paper", shape: "joined" },
  ],
  range: (column) => [0, 1.2 * extent(column("filter"), column("paper"))[1]],
  tick: percentTick,
  ticks({ risks }, width) {
    const every = Math.ceil(risks.length / Math.max(1, Math.floor(width / 65)));
    return new Map(
      risks.map(({ h }, at) => [at, count(h, "bar")]).filter(([at]) => at % every === 0),
    );
  },
  gutter: () => 44,
  margin: 0.35,
};
