// Time charts in SVG. A row of null breaks every line.

const MARGIN = { left: 44, right: 14, top: 8, bottom: 20 };
const TIME_STEPS_S = [5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400, 172800];

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function timeLabel(ago_s, step_s) {
  if (ago_s === 0) return "last";
  const [unit_s, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([s]) => step_s >= s);
  return `−${ago_s / unit_s} ${unit}`;
}

function unbrokenRuns(rows) {
  const runs = [[]];
  for (const row of rows) row ? runs.at(-1).push(row) : runs.push([]);
  return runs.filter((run) => run.length);
}

// Rows have `ago_s`. `lines` maps a class to a function of a row; `band` is two such functions.
export function drawChart(svg, rows, { lines, band = [], leastRange }) {
  svg.replaceChildren();
  const runs = unbrokenRuns(rows);
  if (!runs.length) return;
  const { width, height } = svg.getBoundingClientRect();
  const values = [...Object.values(lines), ...band].flatMap((read) => runs.flat().map(read));
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const step = roundStep(Math.max(most - least, leastRange) / (height / 40));
  const low = Math.floor(least / step);
  const high = Math.max(Math.ceil(most / step), low + 1);
  const span_s = Math.max(runs[0][0].ago_s, 10);
  const right = width - MARGIN.right;
  const bottom = height - MARGIN.bottom;
  const x = (ago_s) => right - (ago_s / span_s) * (right - MARGIN.left);
  const y = (value) => bottom - ((value / step - low) / (high - low)) * (bottom - MARGIN.top);

  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  for (let tick = low; tick <= high; tick++) {
    const at = y(tick * step);
    add(svg, "line", { class: "grid", x1: MARGIN.left, x2: right, y1: at, y2: at });
    add(svg, "text", { x: MARGIN.left - 6, y: at + 4, "text-anchor": "end" }, (tick * step).toFixed(digits));
  }
  const step_s = TIME_STEPS_S.find((s) => span_s / s <= width / 90) ?? span_s;
  for (let ago_s = 0; ago_s <= span_s; ago_s += step_s) {
    add(svg, "text", { x: x(ago_s), y: height - 4, "text-anchor": "middle" }, timeLabel(ago_s, step_s));
  }

  const points = (run, read) => run.map((row) => `${x(row.ago_s).toFixed(1)},${y(read(row)).toFixed(1)}`);
  for (const run of runs) {
    if (band.length) {
      const outline = [...points(run, band[0]), ...points(run, band[1]).reverse()];
      add(svg, "polygon", { class: "band", points: outline.join(" ") });
    }
    for (const [name, read] of Object.entries(lines)) {
      // The first point twice, so that a run of one shows as a dot.
      add(svg, "polyline", { class: `line ${name}`, points: points([run[0], ...run], read).join(" ") });
    }
  }
}
