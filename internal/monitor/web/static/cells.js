// The contents of table cells.

import { html, svg } from "./dom.js";
import { count, runs } from "./format.js";

/** @import { Condition, Health, Parked, Partition } from "./api.js" */
/** @typedef {"good" | "warn" | "bad" | "plain" | "blue" | "orange" | "teal" | "violet"} Tone */

/**
 * Shows a client's text in isolation, so that right-to-left characters cannot reorder its neighbours.
 * @param {string} text
 */
export const name = (text) => html("bdi", { title: text }, text);

/** @param {string} text */
export const note = (text) => html("small", { title: text }, text);

/** @param {string} text */
export const soft = (text) => html("span", { class: "soft" }, text);

/**
 * @param {string} text
 * @param {Tone} tone
 */
export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);

/**
 * @param {string} text
 * @param {boolean} chosen
 */
export const choice = (text, chosen) => html("button", { type: "button", value: text, "aria-pressed": chosen }, text ? name(text) : soft("no name"));

/**
 * Draws a bar for a fraction that the cell also gives in figures.
 * @param {number} part
 * @param {number} all
 * @param {Tone} tone
 */
export function bar(part, all, tone) {
  const width = `${all > 0 ? Math.min((100 * part) / all, 100).toFixed(1) : 0}%`;
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": true }, svg("rect", { width, height: "100%", rx: 2 }));
}

/** @type {Record<Condition, [string, Tone]>} */
export const conditions = {
  offline: ["offline", "bad"],
  belowMinimum: ["below minimum", "bad"],
  underReplicated: ["under-replicated", "warn"],
  unknown: ["unknown", "warn"],
  healthy: ["in sync", "good"],
};

/**
 * Describes the worst condition among some partitions.
 * @param {Health} health
 * @returns {[string, Tone]}
 */
export function worst(health) {
  for (const condition of /** @type {const} */ (["offline", "belowMinimum", "underReplicated", "unknown"])) {
    const [text, tone] = conditions[condition];
    if (health[condition] > 0) return [`${count(health[condition])} ${text}`, tone];
  }
  return conditions.healthy;
}

/**
 * Returns the state of a node's replica of a partition, and how to draw it.
 * @param {Partition} p
 * @param {number} id
 */
function describeReplica(p, id) {
  if (id === p.leader) return ["leads", "good leader"];
  if (p.ahead?.includes(id)) return ["holds committed records that the leader lacks", "bad"];
  if (p.unverified?.includes(id)) return ["is not yet known to be whole", "warn"];
  return p.inSync.includes(id) ? ["is in sync", "good"] : ["is out of sync", "bad"];
}

/** @param {Partition} p */
export function replicas(p) {
  return p.replicas.map((id) => {
    const [role, look] = describeReplica(p, id);
    const label = `Node ${id} ${role}`;
    return html("span", { class: `replica ${look}`, role: "img", title: label, "aria-label": label }, String(id));
  });
}

/** @param {Parked} request */
export function waitsOn({ topics, partitionCount, subject }) {
  const named = topics.map((t) => `${t.name} ${runs(t.partitions)}`);
  const unnamed = partitionCount - topics.reduce((sum, t) => sum + t.partitions.length, 0);
  if (unnamed > 0) named.push(`and ${count(unnamed)} more`);
  if (subject) return [name(subject), note(named.join("; ") || "group")];
  if (topics.length === 1 && unnamed === 0) {
    return [name(topics[0].name), note(`${partitionCount === 1 ? "partition" : "partitions"} ${runs(topics[0].partitions)}`)];
  }
  return [html("span", {}, `${count(partitionCount)} partitions`), note(named.join("; "))];
}
