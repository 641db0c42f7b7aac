// The log of events, newest first.

import { byId, element, showChildren } from "./dom.js";
import { duration, known, moment, percent, words } from "./format.js";

const FIRST_FEW = 7;
const TITLES = {
  started: "bmsd started",
  full_charge: "Full charge",
  filter_reset: "The estimator failed and started again",
  charging: "Charging",
  fault: "Fault:",
  warning: "Warning:",
  bms_alarm: "BMS alarm:",
  bms_blocks: "BMS blocked",
};

function item({ time, kind, name, end_time, count, bms_soc }, now) {
  const isSilence = kind === "fault" && name === "stale";
  const title = isSilence ? "No samples" : `${TITLES[kind] ?? words(kind)} ${words(name)}`.trim();
  const length = known(end_time) ? end_time - time >= 1 && duration(end_time - time) : "";
  const remarks = [
    count > 1 ? `${count} times${length ? ` in ${length}` : ""}` : length && `for ${length}`,
    !known(end_time) && "ongoing",
    known(bms_soc) && `the BMS read ${percent(bms_soc)}`,
  ].filter(Boolean);
  const text = element("span", "", `${title} `, remarks.length && element("small", "", remarks.join(", ")));
  return element("li", kind in TITLES ? kind : "", text, element("time", "", moment(time, now)));
}

export function showEvents(events, now) {
  const items = events.map((event) => item(event, now));
  showChildren("events", items.slice(0, FIRST_FEW));
  showChildren("earlier-events", items.slice(FIRST_FEW));
  byId("earlier").hidden = items.length <= FIRST_FEW;
}
