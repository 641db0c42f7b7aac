// Asks the daemon for its state every second. Whatever comes from it is set as text, never as markup.

import { drawChart } from "./chart.js";

const POLL_MS = 1000;
const PATIENCE_MS = 3000;
const SPANS_S = { "10min": 600, "6h": 6 * 3600, "7d": 7 * 86400 };

const byId = (id) => document.getElementById(id);
const words = (name) => name.replaceAll("_", " ");
const clip = (fraction) => Math.min(Math.max(fraction, 0), 1);

let span = "10min";
let spanIsChosen = false;
let rows = [];
let lastSampleAt_ms = null;

function figure(value, digits, unit, scale = 1) {
  return value === null ? "–" : `${(value * scale).toFixed(digits)} ${unit}`.replace(/^-(?=[0.]* )/, "");
}

function withBand(value, sigma, digits, unit, scale = 1) {
  if (value === null || sigma === null) return figure(value, digits, unit, scale);
  return `${figure(value, digits, "±", scale)} ${figure(2 * sigma, digits, unit, scale)}`;
}

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? figure(seconds / 3600, 1, "h") : figure(seconds / 86400, 0, "days");
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function showList(id, entries) {
  const pairs = Object.entries(entries);
  byId(id).replaceChildren(...pairs.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

function showBanner(id, text) {
  // Setting the same text again would make a screen reader repeat it.
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

function showNames(id, label, names) {
  showBanner(id, names.length ? `${label}: ${names.map(words).join(", ")}` : "");
}

function showCondition(status) {
  const age = lastSampleAt_ms === null ? null : duration((Date.now() - lastSampleAt_ms) / 1000);
  const problems = {
    online: "",
    waiting: "Waiting for the first sample.",
    stale: "Stale: no samples are arriving. The figures below are old.",
    unreachable: "Stale: bmsd does not answer. The figures below are old.",
  };
  showBanner("stale", problems[status]);
  document.body.classList.toggle("is-stale", status !== "online");
  byId("age").textContent = age === null ? "No data" : `${status === "online" ? "Live" : "Stale"}, ${age} old`;
}

function showSoc({ soc, soc_sigma, converged, health }) {
  const [low, high] = [clip(soc - 2 * soc_sigma), clip(soc + 2 * soc_sigma)];
  byId("soc").textContent = figure(soc, 1, "%", 100);
  byId("band").textContent = `± ${(200 * soc_sigma).toFixed(1)}${converged ? "" : ", unsure"}`;
  byId("bar-fill").style.width = `${100 * low}%`;
  Object.assign(byId("bar-band").style, { left: `${100 * low}%`, width: `${100 * (high - low)}%` });
  const outlook = [`${figure(health.remaining_ah, 2, "Ah")}, ${figure(health.remaining_wh, 1, "Wh")}`];
  if (health.time_to_empty_s !== null) outlook.push(`empty in ${duration(health.time_to_empty_s)}`);
  if (health.time_to_full_s !== null) outlook.push(`full in ${duration(health.time_to_full_s)}`);
  byId("outlook").textContent = outlook.join("; ");
}

function showCells(cells) {
  byId("cells-card").hidden = !cells;
  if (!cells) return;
  byId("imbalance").textContent = `imbalance ${figure(cells.imbalance, 1, "points", 100)}`;
  const items = cells.soc.map((soc, index) => {
    const mark = index + 1 === cells.weakest ? "weakest" : "";
    const voltage = figure(cells.voltage_v[index] ?? null, 3, "V");
    const charge = withBand(soc, cells.soc_sigma[index], 1, "%", 100);
    return element("li", `Cell ${index + 1} ${mark}\n${voltage}\n${charge}`, mark);
  });
  byId("cells").replaceChildren(...items);
}

function showState(state) {
  const { health, charger } = state;
  showSoc(state);
  showCells(state.cells);
  showList("readings", {
    Voltage: figure(state.voltage_v, 3, "V"),
    Current: figure(state.current_a, 2, "A"),
    Power: figure(state.power_w, 1, "W"),
    Temperature: figure(state.temperature_c, 1, "°C"),
  });
  showList("health", {
    Capacity: withBand(health.capacity_ah, health.capacity_sigma_ah, 2, "Ah"),
    "State of health": withBand(health.soh, health.soh_sigma, 0, "%", 100),
    Resistance: withBand(health.resistance_ohm, health.resistance_sigma_ohm, 1, "mΩ", 1000),
    "Sensor offset": withBand(health.current_offset_a, health.current_offset_sigma_a, 0, "mA", 1000),
  });
  byId("charger-card").hidden = !charger;
  if (!charger) return;
  showList("charger", {
    Phase: words(charger.phase),
    Duty: figure(charger.duty, 1, "%", 100),
    Setpoint: figure(charger.setpoint_a, 2, "A"),
    Target: figure(charger.soc_target, 0, "%", 100),
  });
}

function showStatus({ name, version, status, age_s, faults, state }) {
  lastSampleAt_ms = age_s === null ? null : Date.now() - 1000 * age_s;
  byId("name").textContent = name;
  byId("about").textContent = `bmsd ${version}${state ? `, ${state.filter} filter. Bands are ±2σ.` : ""}`;
  document.title = status === "online" ? `${figure(state.soc, 0, "%", 100)} ${name}` : name;
  showCondition(status);
  showNames("faults", "Fault", faults);
  showNames("warnings", "Warning", state?.warnings ?? []);
  document.querySelector("main").hidden = !state;
  if (state) showState(state);
}

function drawCharts() {
  const edge = (sign) => (row) => 100 * clip(row.soc + 2 * sign * row.soc_sigma);
  drawChart(byId("soc-chart"), rows, { lines: { soc: edge(0) }, band: [edge(-1), edge(1)], leastRange: 2 });
  drawChart(byId("voltage-chart"), rows, {
    lines: { measured: (row) => row.voltage_v, predicted: (row) => row.predicted_voltage_v },
    leastRange: 0.02,
  });
  drawChart(byId("current-chart"), rows, { lines: { current: (row) => row.current_a }, leastRange: 0.2 });
  for (const button of byId("spans").children) button.ariaPressed = String(button.dataset.span === span);
}

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refreshHistory() {
  const { now_s, columns, rows: table } = await ask(`api/history?span=${span}`);
  if (!spanIsChosen && span === "10min" && now_s > 3 * SPANS_S[span]) {
    span = "6h";
    return refreshHistory();
  }
  const named = (values) => Object.fromEntries(columns.map((name, index) => [name, values[index]]));
  rows = table
    .map((values) => values && { ...named(values), ago_s: now_s - named(values).time_s })
    .filter((row) => !row || row.ago_s <= SPANS_S[span]);
  drawCharts();
}

async function refresh() {
  try {
    showStatus(await ask("api/status"));
    if (!document.hidden) await refreshHistory();
  } catch (error) {
    showCondition("unreachable");
  }
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}

byId("spans").addEventListener("click", ({ target }) => {
  if (!target.dataset.span) return;
  [span, spanIsChosen] = [target.dataset.span, true];
  refresh();
});
addEventListener("resize", drawCharts);
// A phone that wakes must not show its old figures as live while it asks again.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  if (Date.now() - lastSampleAt_ms > 2 * PATIENCE_MS) showCondition("stale");
  refresh();
});
poll();
