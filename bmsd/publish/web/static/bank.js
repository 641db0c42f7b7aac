// What the inverter is told and why, and each pack of a bank.

import { element, showChildren, showList, showText } from "./dom.js";
import { current, figure, known, percent, voltage, words } from "./format.js";
import { barParts, socTexts } from "./soc.js";

const CAUSES = {
  user: "your setting",
  bms: "the BMS's limit",
  model: "what the cells can bear",
  cold: "the battery is cold",
  hot: "the battery is hot",
  no_temperature: "no temperature is measured",
  high_cell: "the highest cell",
  low_cell: "the lowest cell",
  no_cells: "cell voltages are missing",
  soc_target: "the SOC target",
  sharing: "one pack carries more than its share",
  pack_offline: "a pack is offline",
  pack_blocked: "a pack's BMS blocks it",
  blind: "no samples",
  stopping: "bmsd is stopping",
  rising: "rising again",
};
const FULL_CHARGE_REASONS = {
  uncertainty: "to narrow the band",
  balance: "to balance the cells",
  command: "as you asked",
};

export function showInverter(inverter) {
  const cause = (limit) => CAUSES[inverter[`${limit}_cause`]] ?? words(inverter[`${limit}_cause`]);
  const { full_charge } = inverter;
  showList("inverter", {
    Phase: [words(inverter.phase), inverter.grid_charge && "asks for a grid charge"],
    "Charge voltage": [figure(inverter.charge_voltage_v, 1, "V"), cause("charge_voltage")],
    "Charge limit": [figure(inverter.charge_current_a, 1, "A"), cause("charge_current")],
    "Discharge limit": [figure(inverter.discharge_current_a, 1, "A"), cause("discharge_current")],
    "SOC sent": percent(inverter.soc),
    Target: inverter.soc_target < 1 && percent(inverter.soc_target),
    "Full charge": full_charge && ["due", FULL_CHARGE_REASONS[full_charge] ?? words(full_charge)],
    Alarms: inverter.alarms.map(words).join(", "),
    Warnings: inverter.warnings.map(words).join(", "),
  });
  showText("virtual", inverter.virtual ? "A trial: the bus is virtual, so no inverter hears this." : "");
  showText("unsent", inverter.connected ? "" : "The limits are not reaching the inverter.");
}

export function showPacks(packs) {
  const items = packs.map(({ name, online, soc, soc_sigma, current_a, voltage_v, blocks_charge, blocks_discharge }) => {
    const link = element("a", "", name);
    link.href = `?${new URLSearchParams({ pack: name })}`;
    const readings = online ? [voltage(voltage_v), current(current_a)] : ["offline"];
    const remarks = [...readings, blocks_charge && "blocks charge", blocks_discharge && "blocks discharge"];
    const [figureText, band] = known(soc) ? socTexts(soc, soc_sigma) : [];
    const texts = [element("b", "", figureText), element("small", "", band), element("span", "", remarks.filter(Boolean).join(", "))];
    const bar = element("div", "bar", ...(known(soc) ? barParts(soc, soc_sigma) : []));
    return element("li", online ? "" : "offline", element("p", "", link, ...texts), bar);
  });
  showChildren("packs", items);
}
