// The figures along the top. Rates are worked out here from the node's totals, so
// the node keeps no history.

import { worst } from "./cells.js";
import { find, html, svg, update } from "./dom.js";
import { bytes, count, plural } from "./format.js";

/** @import { Overview, Traffic } from "./api.js" */
/** @import { Child } from "./dom.js" */

const historyMs = 60_000;
/** A rate over less time than this would be mostly noise. */
const shortestMs = 500;

/** @type {{atMs: number, totals: Traffic}[]} */
let samples = [];

/**
 * @param {string} id
 * @param {string} figure
 * @param {Child} detail
 */
function tile(id, figure, detail) {
  update(find(`#${id} .figure`), figure);
  update(find(`#${id} .detail`), detail);
}

/**
 * @param {string} id
 * @param {keyof Traffic} total
 * @param {(n: number) => string} format
 */
function rateTile(id, total, format) {
  const rates = samples.slice(1).map(({ atMs, totals }, i) => {
    return { atMs, perSecond: (1000 * (totals[total] - samples[i].totals[total])) / (atMs - samples[i].atMs) };
  });
  const last = rates.at(-1);
  if (!last) return tile(id, "–", "");
  const peak = Math.max(...rates.map((r) => r.perSecond));
  const spanMs = Math.max(last.atMs - rates[0].atMs, 1);
  const line = rates.map((r) => `${(100 * (r.atMs - rates[0].atMs)) / spanMs},${29 - (26 * r.perSecond) / (peak || 1)}`).join(" ");
  const label = `At most ${format(peak)} a second in the last minute`;
  const attributes = { class: "spark", viewBox: "0 0 100 30", preserveAspectRatio: "none", role: "img", "aria-label": label };
  const chart = svg("svg", attributes, svg("title", {}, label), svg("polygon", { points: `0,30 ${line} 100,30` }), svg("polyline", { points: line }));
  tile(id, `${format(last.perSecond)}/s`, rates.length > 1 ? chart : "");
}

/** @param {Overview} overview */
function sample({ wheel: { nowMs }, traffic }) {
  const last = samples.at(-1);
  if (last && (nowMs < last.atMs || traffic.requests < last.totals.requests)) samples = []; // the node has restarted
  else if (last && nowMs - last.atMs < shortestMs) return;
  samples = [...samples.filter((s) => nowMs - s.atMs <= historyMs), { atMs: nowMs, totals: traffic }];
}

/** @param {Overview} overview */
export function showTiles(overview) {
  sample(overview);
  rateTile("produced", "producedBytes", bytes);
  rateTile("fetched", "fetchedBytes", bytes);
  rateTile("requests", "requests", count);

  const parked = Object.entries(overview.parked).filter(([, n]) => n > 0);
  const kinds = parked.map(([purgatory, n]) => `${count(n)} ${purgatory.replaceAll("_", " ")}`);
  tile("parked", count(parked.reduce((sum, [, n]) => sum + n, 0)), kinds.join(" · ") || "no request waits");
  tile("pending", count(overview.scheduled), "for this node to deliver");

  const [text, tone] = worst(overview.health);
  const fine = `in ${plural(overview.topics, "topic")}${overview.topics > 0 ? ", all in sync" : ""}`;
  tile("health", count(overview.health.partitions), tone === "good" ? fine : html("span", { class: tone }, text));
}
