// Figures as text, with no more digits than are known. A missing one gives an empty text.

export const words = (name) => name.replaceAll("_", " ");
export const clip = (fraction) => Math.min(Math.max(fraction, 0), 1);
export const known = (value) => value !== null && value !== undefined;

const fixed = (value, digits) => value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
const decimals = (value, significant) => significant - 1 - Math.floor(Math.log10(Math.abs(value) || 1));

export function figure(value, digits, unit) {
  return known(value) ? `${fixed(value, digits)} ${unit}` : "";
}

export function significant(value, count, unit, mostDigits = 2) {
  if (!known(value)) return "";
  const digits = Math.min(decimals(value, count), mostDigits);
  const step = 10 ** -digits;
  return figure(Math.sign(value) * Math.round(Math.abs(value) / step) * step, Math.max(digits, 0), unit);
}

function withKilo(value, count, unit) {
  if (!known(value)) return "";
  return Math.abs(value) >= 999.5 ? significant(value / 1000, count, `k${unit}`) : significant(value, count, unit, 1);
}

export const energy = (wh, count = 3) => withKilo(wh, count, "Wh");
export const power = (w) => withKilo(w, 3, "W");
export const current = (a) => figure(a, Math.abs(a) < 10 ? 2 : 1, "A");
export const voltage = (v) => figure(v, v < 10 ? 3 : 2, "V");
export const percent = (fraction) => (known(fraction) ? figure(100 * fraction, 0, "%") : "");

// The band is 2σ, with one digit, or two if it begins with 1 or 2. The value ends on the same digit.
export function withBand(value, sigma, unit) {
  const digits = Math.min(decimals((2 * sigma) / 3, 1), Math.max(decimals(value, 4), 0), 4);
  const step = 10 ** -digits;
  const text = (number) => fixed(step * number, Math.max(digits, 0));
  return `${text(Math.round(value / step))} ± ${text(Math.max(Math.round((2 * sigma) / step), 1))} ${unit}`;
}

export function duration(seconds) {
  const units = [[90, 1, "s"], [5400, 60, "min"], [172800, 3600, "h"], [Infinity, 86400, "days"]];
  const [, unit_s, unit] = units.find(([below_s]) => seconds < below_s);
  return `${Math.round(seconds / unit_s)}\u00a0${unit}`;
}

function dateFormat(options) {
  const format = new Intl.DateTimeFormat(undefined, options);
  return (time) => format.format(1000 * time);
}

export const clockSeconds = dateFormat({ timeStyle: "medium" });
export const clock = dateFormat({ timeStyle: "short" });
export const dayOfMonth = dateFormat({ day: "numeric", month: "short" });
export const weekday = dateFormat({ weekday: "short", day: "numeric", month: "short" });
export const month = dateFormat({ month: "short" });
export const monthOfYear = dateFormat({ month: "long", year: "numeric" });
const fullDate = dateFormat({ dateStyle: "medium" });

export function moment(time, now) {
  const midnight = (seconds) => new Date(1000 * seconds).setHours(0, 0, 0, 0);
  const daysAgo = Math.round((midnight(now) - midnight(time)) / 86400e3);
  const day = ["Today", "Yesterday"][daysAgo] ?? (Math.abs(daysAgo) < 300 ? dayOfMonth : fullDate)(time);
  return `${day}, ${clock(time)}`;
}
