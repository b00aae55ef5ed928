// The node's timing wheel, as one ring for each level. The pawl at the top is the
// present, and the rings turn under it, a slot at a time.

import { soft } from "./cells.js";
import { find, html, svg, update } from "./dom.js";
import { count, duration } from "./format.js";

/** @import { Level, Wheel } from "./api.js" */

const outerRadius = 162;
const innerRadius = 46;
const gap = 5;
/** The most timers that the node counts in one slot. */
const mostCounted = 256;
/** A ring with shorter slots would be a blur, so it moves only with each answer. */
const shortestSpanMs = 100;

const stillness = matchMedia("(prefers-reduced-motion: reduce)");
const rings = find("#wheel .rings");

/**
 * @param {Level} level
 * @param {number} depth from 0
 * @param {Wheel} wheel
 */
function ring(level, depth, { levels, ringSlots, nowMs }) {
  const pitch = (outerRadius - innerRadius) / levels.length;
  const width = pitch - gap;
  const radius = outerRadius - depth * pitch - width / 2;
  const marks = level.slots.map(({ index, timers }) => {
    const angle = (2 * Math.PI * index) / ringSlots;
    const reach = (width / 2 - 2) * (0.5 + (0.5 * Math.log(timers)) / Math.log(mostCounted));
    const point = (/** @type {number} */ r) => `${(r * Math.sin(angle)).toFixed(1)} ${(-r * Math.cos(angle)).toFixed(1)}`;
    return `M${point(radius - reach)}L${point(radius + reach)}`;
  });
  const degrees = (360 * (Math.floor(nowMs / level.spanMs) % ringSlots)) / ringSlots;
  return svg(
    "g",
    { class: `level-${depth + 1}`, transform: `rotate(${-degrees})` },
    svg("circle", { class: "track", r: radius, "stroke-width": width }),
    svg("circle", { class: "rim", r: radius + width / 2 }),
    svg("circle", { class: "teeth", r: radius + width / 2 - 2, pathLength: ringSlots }),
    svg("path", { class: "slots", d: marks.join("") }),
  );
}

/**
 * @param {Level} level
 * @param {number} depth
 * @param {Wheel} wheel
 */
function legend({ slots, spanMs }, depth, { nowMs }) {
  const timers = count(slots.reduce((sum, slot) => sum + slot.timers, 0)) + (slots.some((slot) => slot.timers >= mostCounted) ? "+" : "");
  const figures = [duration(spanMs), timers, slots.length > 0 ? duration(slots[0].dueMs - nowMs) : soft("–")];
  const key = html("td", { class: `key level-${depth + 1}` }, String(depth + 1));
  return html("tr", {}, key, ...figures.map((figure) => html("td", { class: "number" }, figure)));
}

/** Leaves the rings where the node's last answer had them. */
export function stopWheel() {
  for (const animation of rings.getAnimations({ subtree: true })) animation.cancel();
}

/**
 * @param {Wheel} wheel
 * @param {boolean} turning whether to carry on until the next answer
 */
export function showWheel(wheel, turning) {
  stopWheel();
  update(rings, ...wheel.levels.map((level, depth) => ring(level, depth, wheel)));
  update(find("#wheel tbody"), ...wheel.levels.map((level, depth) => legend(level, depth, wheel)));
  update(find("#wheel .count"), wheel.timers < 1e5 ? count(wheel.timers) : `${count(wheel.timers / 1000)}k`);
  update(find("#wheel .unit"), wheel.timers === 1 ? "timer" : "timers");
  if (!turning || stillness.matches) return;
  for (const [depth, { spanMs }] of wheel.levels.entries()) {
    if (spanMs < shortestSpanMs) continue;
    const turnMs = spanMs * wheel.ringSlots;
    const timing = { duration: turnMs, iterations: Infinity, easing: `steps(${wheel.ringSlots})` };
    rings.children[depth].animate({ transform: ["rotate(0deg)", "rotate(-360deg)"] }, timing).currentTime = wheel.nowMs % turnMs;
  }
}
