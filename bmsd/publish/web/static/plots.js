// The plots of SOC, voltage and current, which share one span and one cursor.

import { drawLines, shareAt } from "./chart.js";
import { byId, showPressed, showText } from "./dom.js";
import { clip, current, known, moment, percent, voltage, weekday } from "./format.js";

const DAY_S = 86400;
const SPANS_S = { "10min": 600, "6h": 6 * 3600, "24h": DAY_S, "7d": 7 * DAY_S, "30d": 30 * DAY_S, "365d": 365 * DAY_S };

export class Plots {
  #ask;
  #chosenSpan = null;
  #age_s = 0;
  #shown = null;
  #pointer = null;

  constructor(ask) {
    this.#ask = ask;
    byId("spans").addEventListener("click", ({ target }) => {
      this.#chosenSpan = target.dataset.span ?? this.#chosenSpan;
      this.refresh().catch(() => {});
    });
    const point = (share) => {
      this.#pointer = share;
      this.draw();
    };
    for (const type of ["pointermove", "pointerdown"]) {
      byId("plots").addEventListener(type, ({ clientX }) => point(shareAt(byId("soc-chart"), clientX)));
    }
    byId("plots").addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && point(null));
  }

  // Until the viewer chooses, the span grows with the history: up to a day, or a trial's week.
  #span(isLive) {
    const spans = ["10min", "6h", "24h", ...(isLive ? [] : ["7d"])];
    return this.#chosenSpan ?? spans.find((span) => this.#age_s <= SPANS_S[span]) ?? spans.at(-1);
  }

  isDue(now) {
    return !this.#shown || Math.abs(now - this.#shown.to) >= Math.min(this.#shown.step_s / 2, 30);
  }

  async refresh(isLive = true) {
    const span = this.#span(isLive);
    const { origin, now_s, step_s, columns, rows: table } = await this.#ask("api/history", { span });
    this.#age_s = now_s;
    if (span !== this.#span(isLive)) return this.refresh(isLive);
    const named = (values) => Object.fromEntries(columns.map((name, index) => [name, values[index]]));
    const rows = table.map((values) => values && { ...named(values), time: origin + values[0] });
    const to = origin + now_s;
    const from = Math.min(rows[0]?.time ?? to, to - Math.max(10, 4 * step_s));
    byId("plots-card").hidden = !rows.length && !now_s;
    this.#shown = { span, rows, from, to, step_s };
    this.draw();
  }

  draw() {
    if (!this.#shown) return;
    const { span, rows, from, to, step_s } = this.#shown;
    const cursor = this.#pointer === null ? null : nearest(rows, from + this.#pointer * (to - from));
    const isDaily = step_s >= DAY_S;
    const draw = (id, options) => drawLines(byId(id), rows, { from, to, cursor, ...options });
    const edge = (sign) => (row) => 100 * clip(row.soc + 2 * sign * row.soc_sigma);
    const scaled = (name) => (row) => (known(row[name]) ? 100 * row[name] : null);
    draw("soc-chart", {
      lines: { bms: scaled("bms_soc"), soc: edge(0) },
      band: isDaily ? [scaled("soc_min"), scaled("soc_max")] : [edge(-1), edge(1)],
      leastRange: 2,
    });
    draw("voltage-chart", {
      lines: { predicted: (row) => row.predicted_voltage_v, measured: (row) => row.voltage_v },
      leastRange: 0.02,
    });
    draw("current-chart", { lines: { current: (row) => row.current_a }, leastRange: 0.2 });
    showText("band-key", isDaily ? "each day's range" : "±2σ");
    byId("bms-key").hidden = !rows.some((row) => known(row?.bms_soc));
    byId("reading").textContent = cursor ? describe(cursor, isDaily ? weekday(cursor.time) : moment(cursor.time, to)) : "";
    showPressed("spans", "span", span);
  }
}

function nearest(rows, time) {
  const distance = (row) => (row ? Math.abs(row.time - time) : Infinity);
  return rows.reduce((best, row) => (distance(row) < distance(best) ? row : best), null);
}

function describe(row, when) {
  const bms = known(row.bms_soc) ? ` (BMS ${percent(row.bms_soc)})` : "";
  return `${when}: ${percent(row.soc)}${bms}, ${voltage(row.voltage_v)}, ${current(row.current_a)}`;
}
