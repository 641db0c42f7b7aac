// The cards that show the state message.

import { showInverter, showPacks } from "./bank.js";
import { byId, element, placed, showChildren, showList, showText } from "./dom.js";
import { clip, current, duration, figure, known, moment, percent, power, voltage, withBand, words } from "./format.js";
import { ROUGH_BAND, showSoc } from "./soc.js";

// A figure is shown once its band (2σ) is this share of it, or of 1 C for the offset.
const LEARNED = { capacity: 0.08, resistance: 0.3, offset: 0.002 };
// So that a few millivolts of noise do not look like an imbalance.
const LEAST_CELL_RANGE_V = 0.06;

function card(name, part) {
  byId(`${name}-card`).hidden = !part;
  return part;
}

function showReadings({ voltage_v, current_a, power_w, temperature_c, bms }) {
  const blocked = [bms?.allows_charge === false && "charge", bms?.allows_discharge === false && "discharge"];
  showList("readings", {
    Voltage: voltage(voltage_v),
    Current: current(current_a),
    Power: power(power_w),
    Temperature: figure(temperature_c, 1, "°C"),
    "BMS blocks": blocked.filter(Boolean).join(", "),
  });
}

function showUsage(usage, now) {
  const { last_full_time, lowest_soc, lowest_soc_time, cycles, full_charges } = usage;
  showList("usage", {
    "Last full charge": known(last_full_time)
      ? [`${duration(Math.max(now - last_full_time, 0))} ago`, moment(last_full_time, now)]
      : "none yet",
    "Deepest discharge": known(lowest_soc) && [percent(lowest_soc), moment(lowest_soc_time, now)],
    Cycles: cycles.toFixed(cycles < 100 ? 1 : 0),
    "Full charges": String(full_charges),
  });
}

function showHealth(health, battery) {
  const { capacity_ah, resistance_ohm, current_offset_a } = health;
  const learning = [];
  const learned = (name, value, sigma, widest, unit, scale = 1) => {
    if (!known(value) || !known(sigma)) return "";
    if (2 * sigma <= widest) return withBand(scale * value, scale * sigma, unit);
    learning.push(name);
    return "";
  };
  const capacity = learned("capacity", capacity_ah, health.capacity_sigma_ah, LEARNED.capacity * capacity_ah, "Ah");
  const widestOhm = LEARNED.resistance * resistance_ohm;
  const widestOffset_a = Math.max(LEARNED.offset * battery.capacity_ah, Math.abs(current_offset_a));
  const offsetUnit = widestOffset_a < 0.2 ? ["mA", 1000] : ["A"];
  showList("health", {
    "Rated capacity": `${Number(battery.capacity_ah.toPrecision(4))} Ah`,
    Capacity: capacity,
    "State of health": capacity && known(health.soh_sigma) && withBand(100 * health.soh, 100 * health.soh_sigma, "%"),
    Resistance: learned("resistance", resistance_ohm, health.resistance_sigma_ohm, widestOhm, "mΩ", 1000),
    "Sensor offset": learned("sensor offset", current_offset_a, health.current_offset_sigma_a, widestOffset_a, ...offsetUnit),
  });
  showText("learning", learning.length ? `Still learning: ${learning.join(", ")}.` : "");
}

function showCharger(charger, warnings) {
  showList("charger", {
    Phase: [words(charger.phase), warnings.includes("no_supply") && "no supply"],
    Duty: figure(100 * charger.duty, 1, "%"),
    Setpoint: current(charger.setpoint_a),
    Target: percent(charger.soc_target),
  });
}

function showCells(cells) {
  const volts = cells.voltage_v;
  const [lowest, highest] = [Math.min(...volts), Math.max(...volts)];
  const spread = highest - lowest;
  const range = Math.max(1.3 * spread, LEAST_CELL_RANGE_V);
  const start = (lowest + highest - range) / 2;
  const extreme = (v) => volts.length && [voltage(v), `cell ${volts.indexOf(v) + 1}`];
  showList("cell-summary", {
    Lowest: extreme(lowest),
    Highest: extreme(highest),
    Spread: volts.length ? figure(1000 * spread, 0, "mV") : "no cell voltages",
  });
  const items = cells.soc.map((soc, index) => {
    const mark = spread > 0 && { [volts.indexOf(lowest)]: "lowest", [volts.indexOf(highest)]: "highest" }[index];
    const bar = element("div", "track", volts.length && placed("sure", 0, clip((volts[index] - start) / range)));
    const texts = [voltage(volts[index]), 2 * cells.soc_sigma[index] < ROUGH_BAND && percent(soc)];
    return element("li", mark, element("span", "", `Cell ${index + 1}`), bar, ...texts.map((text) => element("span", "", text)));
  });
  showChildren("cells", items);
  const scale = volts.length ? `Bars run from ${voltage(start)} to ${voltage(start + range)}.` : "";
  const median = [...cells.soc].sort((a, b) => a - b)[Math.floor(cells.soc.length / 2)];
  const lags = median - cells.soc[cells.weakest - 1] > Math.max(cells.soc_sigma[cells.weakest - 1], 0.01);
  showText("cell-note", `${scale}${lags ? ` Cell ${cells.weakest} will be empty first.` : ""}`);
}

export function showState(state, battery, now) {
  showSoc(state, battery);
  showReadings(state);
  showHealth(state.health, battery);
  if (card("usage", state.usage)) showUsage(state.usage, now);
  if (card("charger", state.charger)) showCharger(state.charger, state.warnings);
  if (card("inverter", state.inverter)) showInverter(state.inverter);
  if (card("packs", state.packs)) showPacks(state.packs);
  byId("bank-row").hidden = !state.inverter && !state.packs;
  if (card("cells", state.cells)) showCells(state.cells);
}
