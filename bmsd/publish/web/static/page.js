// Asks the daemon for its state every second, and for its history as often as that can change.

import { showState } from "./cards.js";
import { Days } from "./days.js";
import { byId, showText } from "./dom.js";
import { showEvents } from "./events.js";
import { duration, words } from "./format.js";
import { Plots } from "./plots.js";
import { socTexts } from "./soc.js";

const POLL_MS = 1000;
const PATIENCE_MS = 3000;
const RECORDS_SPACING_S = 10;
const PROBLEMS = {
  online: "",
  waiting: "Waiting for the first sample.",
  stale: "Stale: no samples are arriving. The figures below are old.",
  unreachable: "Stale: bmsd does not answer. The figures below are old.",
  unknown: "There is no such pack.",
};

const pack = new URLSearchParams(location.search).get("pack");
const plots = new Plots(ask);
const days = new Days();
let lastSampleAt_ms = null;
let records = { now: -Infinity, news: "" };

async function ask(path, query = {}) {
  const url = `${path}?${new URLSearchParams(pack ? { ...query, pack } : query)}`;
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText, { cause: response.status });
  return response.json();
}

function showNames(id, label, names) {
  showText(id, names.length ? `${label}: ${names.map(words).join(", ")}` : "");
}

function showCondition(status) {
  const age = lastSampleAt_ms === null ? null : duration((Date.now() - lastSampleAt_ms) / 1000);
  showText("stale", PROBLEMS[status]);
  document.body.classList.toggle("is-stale", status !== "online");
  showText("age", age === null ? "No data" : `${status === "online" ? "Live" : "Stale"}, ${age} old`);
}

function showStatus({ name, version, status, age_s, faults, now, live, battery, state }) {
  lastSampleAt_ms = age_s === null ? null : Date.now() - 1000 * age_s;
  showText("name", name);
  showText("trial", live ? "" : "Simulated or replayed");
  showText("about", `bmsd ${version}${state ? `, ${state.filter} filter. Bands are ±2σ.` : ""}`);
  document.title = status === "online" && state ? `${socTexts(state.soc, state.soc_sigma)[0]} ${name}` : name;
  showCondition(status);
  showNames("faults", "Fault", faults);
  showNames("alarms", "BMS alarm", state?.bms?.alarms ?? []);
  // The charger's card says this one: a solar charger has no supply every night.
  showNames("warnings", "Warning", (state?.warnings ?? []).filter((name) => name !== "no_supply"));
  document.querySelector("main").hidden = false;
  for (const node of document.querySelectorAll(".of-state")) node.classList.toggle("absent", !state);
  if (state) showState(state, battery, now);
}

async function refreshHistory({ now, live, status, faults, state }) {
  const news = JSON.stringify([status, faults, state?.warnings, state?.bms?.alarms]);
  if (news !== records.news || plots.isDue(now)) await plots.refresh(live);
  if (news === records.news && Math.abs(now - records.now) < RECORDS_SPACING_S) return;
  days.show(await ask("api/days"));
  showEvents((await ask("api/events")).events, now);
  records = { now, news };
}

async function refresh() {
  try {
    const status = await ask("api/status");
    showStatus(status);
    if (!document.hidden) await refreshHistory(status);
  } catch (error) {
    showCondition(error.cause === 404 ? "unknown" : "unreachable");
    if (!error.cause) console.warn(error);
  }
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}

byId("bank").hidden = !pack;
byId("json").search = location.search;
new ResizeObserver(() => plots.draw()).observe(byId("soc-chart"));
new ResizeObserver(() => days.draw()).observe(byId("energy-chart"));
// A phone that wakes must not show its old figures as live while it asks again.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  if (Date.now() - lastSampleAt_ms > 2 * PATIENCE_MS) showCondition("stale");
  refresh();
});
poll();
