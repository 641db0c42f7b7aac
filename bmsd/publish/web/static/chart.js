// Charts in SVG: lines over clock time, and pairs of bars.

import { clock, clockSeconds, dayOfMonth, known, month } from "./format.js";

const MARGIN = { left: 42, right: 8, top: 8, bottom: 20 };
const DAY_S = 86400;
const TIME_STEPS_S = [5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200]
  .concat([1, 2, 7, 14, 30, 60, 90, 180].map((days) => days * DAY_S));
const LABEL_WIDTH = 62;

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
  return node;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= least);
}

// Clears the chart and draws the scale of values.
function frame(svg, values, leastRange) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const step = roundStep(Math.max(most - least, leastRange) / Math.max(height / 34, 1));
  const low = Math.floor(least / step);
  const high = Math.max(Math.ceil(most / step), low + 1);
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const y = (value) => bottom - ((value / step - low) / (high - low)) * (bottom - MARGIN.top);
  const digits = (String(Number(step.toPrecision(2))).split(".")[1] ?? "").length;
  for (let tick = low; tick <= high; tick++) {
    const at = y(tick * step);
    add(svg, "line", { class: tick ? "grid" : "grid zero", x1: left, x2: right, y1: at, y2: at });
    const text = (tick * step).toFixed(digits).replace("-", "−");
    add(svg, "text", { x: left - 6, y: at + 4, "text-anchor": "end" }, text);
  }
  const label = (x, text) => {
    const node = add(svg, "text", { class: "time", x, y: height - 4, "text-anchor": "middle" }, text);
    const half = node.getComputedTextLength() / 2;
    node.setAttribute("x", Math.min(x, width - half));
  };
  return { left, right, bottom, y, label };
}

// Round times of the local calendar, which stay round across a change to summer time.
function* timeTicks(from, to, step_s) {
  const start = new Date(1000 * from);
  const [year, monthIndex, day] = [start.getFullYear(), start.getMonth(), start.getDate()];
  const isMonthly = step_s >= 30 * DAY_S;
  let last = -Infinity;
  for (let count = 0; last <= to; count++) {
    const date = isMonthly
      ? new Date(year, monthIndex + (count * step_s) / (30 * DAY_S), 1)
      : new Date(year, monthIndex, day, step_s <= 3600 ? start.getHours() : 0, 0, count * step_s);
    const time = date / 1000;
    const isMidnight = date.toTimeString().startsWith("00:00:00");
    const format = isMonthly ? month : isMidnight ? dayOfMonth : step_s < 60 ? clockSeconds : clock;
    if (time > last && time >= from && time <= to) yield [time, format(time)];
    last = Math.max(time, last);
  }
}

function unbrokenRuns(rows, read) {
  const runs = [[]];
  for (const row of rows) row && known(read(row)) ? runs.at(-1).push(row) : runs.push([]);
  return runs.filter((run) => run.length);
}

// Rows have `time`, and a row of null breaks every line. `lines` maps a class to a function of a
// row; `band` is two such functions.
export function drawLines(svg, rows, { from, to, lines, band = [], leastRange, cursor }) {
  const reads = [...Object.values(lines), ...band];
  const values = reads.flatMap((read) => rows.filter(Boolean).map(read)).filter(known);
  if (!values.length || !svg.clientWidth) return svg.replaceChildren();
  const { left, right, bottom, y, label } = frame(svg, values, leastRange);
  const x = (time) => left + ((time - from) / (to - from)) * (right - left);
  const upright = (name, time) => add(svg, "line", { class: name, x1: x(time), x2: x(time), y1: MARGIN.top, y2: bottom });

  const fits = (step_s) => (to - from) / step_s <= (right - left) / (LABEL_WIDTH * (step_s < 60 ? 1.3 : 1));
  for (const [time, text] of timeTicks(from, to, TIME_STEPS_S.find(fits) ?? TIME_STEPS_S.at(-1))) {
    upright("grid", time);
    label(x(time), text);
  }
  const points = (run, read) => run.map((row) => `${x(row.time).toFixed(1)},${y(read(row)).toFixed(1)}`);
  for (const run of band.length ? unbrokenRuns(rows, band[0]) : []) {
    const outline = [...points(run, band[0]), ...points(run, band[1]).reverse()];
    add(svg, "polygon", { class: "band", points: outline.join(" ") });
  }
  for (const [name, read] of Object.entries(lines)) {
    for (const run of unbrokenRuns(rows, read)) {
      // The first point twice, so that a run of one shows as a dot.
      add(svg, "polyline", { class: `line ${name}`, points: points([run[0], ...run], read).join(" ") });
    }
  }
  if (cursor) upright("cursor", cursor.time);
}

// How far along the chart's width a pointer is, 0 to 1.
export function shareAt(svg, clientX) {
  const { left, width } = svg.getBoundingClientRect();
  return (clientX - left - MARGIN.left) / (width - MARGIN.left - MARGIN.right);
}

// Each group has `label`, `in`, `out` and `isFull`.
export function drawBars(svg, groups, chosen) {
  if (!svg.clientWidth) return;
  const values = [0, 1, ...groups.flatMap((group) => [group.in, group.out])];
  const { left, right, bottom, y, label } = frame(svg, values, 1);
  const pitch = (right - left) / groups.length;
  const width = Math.min(0.38 * pitch, 28);
  const labelEvery = Math.ceil((0.8 * LABEL_WIDTH) / pitch);
  groups.forEach((group, index) => {
    const middle = left + (index + 0.5) * pitch;
    if (group === chosen) add(svg, "rect", { class: "chosen", x: middle - pitch / 2, y: 0, width: pitch, height: bottom });
    for (const [name, x] of [["in", middle - width], ["out", middle]]) {
      add(svg, "rect", { class: name, x, y: y(group[name]), width, height: bottom - y(group[name]) });
    }
    if (group.isFull) add(svg, "circle", { class: "in", cx: middle - width / 2, cy: Math.max(y(group.in) - 6, 3), r: 2.5 });
    if ((groups.length - 1 - index) % labelEvery === 0) label(middle, group.label);
  });
}
