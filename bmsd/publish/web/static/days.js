// Energy in and out, by day or by month. Days are those of the daemon's time zone.

import { drawBars, shareAt } from "./chart.js";
import { byId, showPressed, showText } from "./dom.js";
import { dayOfMonth, duration, energy, month, monthOfYear, weekday } from "./format.js";

const noon = (isoDate) => new Date(`${isoDate}T12:00:00`) / 1000;

// The last `count` days or months, oldest first, each as the start of its ISO dates.
function periods(today, count, isMonthly) {
  const [year, monthNumber, day] = today.split("-").map(Number);
  return Array.from({ length: count }, (_, index) => {
    const back = count - 1 - index;
    const time = isMonthly ? Date.UTC(year, monthNumber - 1 - back, 1) : Date.UTC(year, monthNumber - 1, day - back);
    return new Date(time).toISOString().slice(0, isMonthly ? 7 : 10);
  });
}

export class Days {
  #answer = null;
  #range = "7";
  #pointer = 1;

  constructor() {
    byId("ranges").addEventListener("click", ({ target }) => {
      [this.#range, this.#pointer] = [target.dataset.range ?? this.#range, 1];
      this.draw();
    });
    const chart = byId("energy-chart");
    const point = (share) => {
      this.#pointer = share;
      this.draw();
    };
    for (const type of ["pointermove", "pointerdown"]) {
      chart.addEventListener(type, ({ clientX }) => point(shareAt(chart, clientX)));
    }
    chart.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && point(1));
  }

  show(answer) {
    this.#answer = answer;
    const today = answer.days[answer.today];
    showText("today", today?.watched_s ? `Today: ${energy(today.energy_in_wh)} in, ${energy(today.energy_out_wh)} out` : "");
    byId("energy-card").hidden = !Object.keys(answer.days).length;
    this.draw();
  }

  draw() {
    if (!this.#answer) return;
    const { today, days } = this.#answer;
    const isMonthly = this.#range === "months";
    const totals = periods(today, isMonthly ? 12 : Number(this.#range), isMonthly).map((period) => {
      const within = Object.entries(days).filter(([date]) => date.startsWith(period));
      const sum = (name) => within.reduce((total, [, day]) => total + day[name], 0);
      const time = noon(isMonthly ? `${period}-15` : period);
      return {
        in_wh: sum("energy_in_wh"),
        out_wh: sum("energy_out_wh"),
        watched_s: sum("watched_s"),
        isFull: !isMonthly && sum("full_charges") > 0,
        label: (isMonthly ? month : dayOfMonth)(time),
        title: period === today ? "Today" : (isMonthly ? monthOfYear : weekday)(time),
      };
    });
    const scale = totals.some((total) => Math.max(total.in_wh, total.out_wh) >= 1000) ? 1000 : 1;
    const groups = totals.map((total) => ({ ...total, in: total.in_wh / scale, out: total.out_wh / scale }));
    const chosen = groups[Math.max(Math.min(Math.floor(this.#pointer * groups.length), groups.length - 1), 0)];
    drawBars(byId("energy-chart"), groups, chosen);
    showText("energy-unit", scale === 1 ? "Wh" : "kWh");
    byId("full-key").hidden = isMonthly;
    showText("energy", describe(chosen, chosen !== groups.at(-1) && !isMonthly));
    showPressed("ranges", "range", this.#range);
  }
}

function describe({ title, in_wh, out_wh, watched_s }, isPastDay) {
  if (!watched_s) return `${title}: no samples`;
  const part = isPastDay && watched_s < 22 * 3600 ? `, in the ${duration(watched_s)} that were seen` : "";
  return `${title}: ${energy(in_wh)} in, ${energy(out_wh)} out${part}`;
}
