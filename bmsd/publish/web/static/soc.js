// The first card: how full the battery is, and how sure that is.

import { element, placed, showChildren, showText } from "./dom.js";
import { clip, duration, energy, known, percent, power, significant } from "./format.js";

export const ROUGH_BAND = 0.1;
const IDLE_C_RATE = 0.002;
const STEADY_SHARE = 0.3;

const edges = (soc, sigma) => [clip(soc - 2 * sigma), clip(soc + 2 * sigma)];

// The figure and its band. A wide band is cut off by 0 or 100, so it is given by its ends.
export function socTexts(soc, sigma) {
  const band = 200 * sigma;
  if (2 * sigma < ROUGH_BAND) {
    const digits = band < 0.95 ? 1 : 0;
    return [`${(100 * clip(soc)).toFixed(digits)} %`, `± ${Math.max(band, 0.1).toFixed(digits)}`];
  }
  const [low, high] = edges(soc, sigma);
  const fives = (fraction, round) => 5 * round(20 * fraction);
  return [`≈ ${fives(clip(soc), Math.round)} %`, `${fives(low, Math.floor)} to ${fives(high, Math.ceil)} %`];
}

export function barParts(soc, sigma, bmsSoc) {
  const [low, high] = edges(soc, sigma);
  const track = element("div", "track", placed("sure", 0, low), placed("unsure", low, high));
  return [track, placed("estimate", clip(soc)), ...(known(bmsSoc) ? [placed("bms-mark", bmsSoc)] : [])];
}

function flow({ power_w, current_a, soc, soc_sigma, health, charger, inverter }, battery) {
  if (Math.abs(current_a) < IDLE_C_RATE * battery.capacity_ah) return "At rest";
  const [verb, end, time_s, way] =
    current_a > 0
      ? ["Charging", "full", health.time_to_full_s, 1 - soc]
      : ["Discharging", "empty", health.time_to_empty_s, soc];
  const stopsShort = current_a > 0 && (charger ?? inverter)?.soc_target < 1 && !inverter?.full_charge;
  const isKnown = known(time_s) && !stopsShort && 2 * soc_sigma < way / 2;
  // The time follows the mean current, which just after a step of load is not the one shown.
  const meanCurrent_a = (3600 * (current_a > 0 ? health.capacity_ah - health.remaining_ah : health.remaining_ah)) / time_s;
  const basis = Math.abs(Math.log(meanCurrent_a / Math.abs(current_a))) > STEADY_SHARE ? " at the recent average" : "";
  return `${verb} at ${power(Math.abs(power_w))}${isKnown ? `, ${end} in about ${duration(time_s)}${basis}` : ""}`;
}

function remaining({ soc, soc_sigma, health }) {
  if (2 * soc_sigma >= ROUGH_BAND) return "";
  const digits = 2 * soc_sigma < 0.02 * soc ? 3 : 2;
  return `${energy(health.remaining_wh, digits)} left (${significant(health.remaining_ah, digits, "Ah")})`;
}

function advice({ converged, usage, filter }, battery) {
  if (converged) return "";
  if (filter === "coulomb") return "This filter only counts charge: the band narrows when you set the SOC.";
  if (battery.chemistry !== "lfp") return "The band narrows with use, and most after a rest or a full charge.";
  return known(usage?.last_full_time)
    ? "Doubt grows between full charges. The next one will narrow the band."
    : "Charge to full once to narrow the band: in mid-range, LiFePO4's voltage says little.";
}

export function showSoc(state, battery) {
  const { soc, soc_sigma } = state;
  const bmsSoc = state.bms?.soc;
  const [figure, band] = socTexts(soc, soc_sigma);
  showText("soc", figure);
  showText("band", band);
  showText("bms-soc", known(bmsSoc) ? `BMS ${percent(bmsSoc)}` : "");
  showChildren("bar", barParts(soc, soc_sigma, bmsSoc));
  showText("flow", flow(state, battery));
  showText("remaining", remaining(state));
  showText("advice", advice(state, battery));
}
