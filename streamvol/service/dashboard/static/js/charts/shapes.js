// The ways a column can be drawn, as options of a uPlot series.

const ratio = () => devicePixelRatio;

/** A path builder that calls `mark` with each value's place on the canvas. */
function marks(part, mark) {
  return (plot, column, first, last) => {
    const path = new Path2D();
    const spacing = plot.bbox.width / (last - first + 1) / ratio();
    for (let at = first; at <= last; at += 1) {
      const value = plot.data[column][at];
      if (value === null) continue;
      const [x, y] = [plot.valToPos(at, "x", true), plot.valToPos(value, "y", true)];
      mark(path, x, y, { plot, spacing });
    }
    return { [part]: path, flags: 0 };
  };
}

function disc(path, x, y, radius) {
  path.moveTo(x + radius * ratio(), y);
  path.arc(x, y, radius * ratio(), 0, 2 * Math.PI);
}

function polygon(path, x, y, corners) {
  corners.forEach(([dx, dy], at) =>
    path[at ? "lineTo" : "moveTo"](x + dx * ratio(), y + dy * ratio()),
  );
  path.closePath();
}

function dot(path, x, y, { plot, spacing }) {
  if (y < plot.bbox.top)
    polygon(path, x, plot.bbox.top, [
      [0, 0],
      [2.5, 4],
      [-2.5, 4],
    ]);
  else disc(path, x, y, Math.min(2, 0.55 + 0.55 * Math.sqrt(spacing)));
}

const spot = (path, x, y, { spacing }) => disc(path, x, y, spacing < 0.2 ? 2 : 3.25);

function stem(path, x, y, { plot, spacing }) {
  const width = Math.max(1, Math.floor(Math.min(0.6 * spacing, 6) * ratio()));
  const zero = plot.valToPos(0, "y", true);
  path.rect(x - width / 2, Math.min(y, zero), width, Math.abs(y - zero));
}

const diamond = (path, x, y) =>
  polygon(path, x, y, [
    [0, -5.5],
    [5.5, 0],
    [0, 5.5],
    [-5.5, 0],
  ]);

export const SHAPES = {
  line: (paint, width = 1.5) => ({ stroke: paint, width }),
  dashes: (paint) => ({ stroke: paint, width: 1.25, dash: [5 * ratio(), 4 * ratio()] }),
  joined: (paint) => ({ stroke: paint, width: 1.5, points: { show: true, size: 6, fill: paint } }),
  band: () => ({ stroke: "transparent", width: 0 }),
  dots: (paint) => ({ fill: paint, width: 0, paths: marks("fill", dot) }),
  stems: (paint) => ({ fill: paint, width: 0, paths: marks("fill", stem) }),
  discs: (paint) => ({ fill: paint, width: 0, paths: marks("fill", spot) }),
  diamonds: (paint) => ({ stroke: paint, width: 1.5, paths: marks("stroke", diamond) }),
};
