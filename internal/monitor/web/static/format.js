// Formats numbers, sizes and durations.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rounded = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {number | null} n */
export const count = (n) => (n === null ? "unknown" : whole.format(n));

/**
 * @param {number} n
 * @param {string} noun
 */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number} n */
export function bytes(n) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  let unit = 0;
  for (; n >= 999.5 && unit < units.length - 1; unit++) n /= 1000;
  return `${unit === 0 ? count(n) : rounded.format(n)} ${units[unit]}`;
}

/** @type {[name: string, ms: number, usedBelow: number][]} */
const timeUnits = [["ms", 1, 1000], ["s", 1e3, 120], ["min", 60e3, 120], ["h", 3600e3, 48], ["d", 86400e3, Infinity]];

/** @param {number} ms */
export function duration(ms) {
  const [name, size] = timeUnits.find(([, size, below]) => ms < size * below) ?? timeUnits[0];
  const n = Math.max(ms, 0) / size;
  return `${size > 1 && n < 99.95 ? n.toFixed(1) : count(n)} ${name}`;
}

/**
 * Formats ascending numbers as ranges, such as "0–3, 7".
 * @param {number[]} numbers
 */
export function runs(numbers) {
  const found = [];
  for (let first = 0, last = 0; first < numbers.length; first = ++last) {
    while (numbers[last + 1] === numbers[last] + 1) last++;
    found.push(last > first ? `${numbers[first]}–${numbers[last]}` : numbers[first]);
  }
  return found.join(", ");
}
