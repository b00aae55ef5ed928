// Polls the node once a second, while the page is visible.

import { ask, NoAnswer } from "./api.js";
import { find, html, update } from "./dom.js";
import { duration } from "./format.js";
import { changes } from "./listing.js";
import { groups, offsets, partitions, scheduled, showNodes, topics, waiting } from "./tables.js";
import { showTiles } from "./tiles.js";
import { warningsOf } from "./warnings.js";
import { showWheel, stopWheel } from "./wheel.js";

const periodMs = 1000;
/** How long to wait for another keystroke. */
const settleMs = 80;

let paused = false;
let serving = true;
let quorum = true;
/** @type {string[]} */
let warnings = [];
/** @type {Date | undefined} */
let lastHeard;

/** A lane sends its requests one after another, so that a page keeps few connections. */
class Lane {
  /** Why its last round failed, if it did. */
  fault = "";
  #steps;
  #timer = 0;
  #running = false;
  #again = false;

  /** @param {(() => Promise<void>)[]} steps */
  constructor(...steps) {
    this.#steps = steps;
  }

  /** @param {number} delayMs */
  runIn(delayMs) {
    this.rest();
    if (this.#running) this.#again = true;
    else this.#timer = setTimeout(() => this.#run(), delayMs);
  }

  rest() {
    clearTimeout(this.#timer);
  }

  async #run() {
    this.#running = true;
    this.#again = false;
    try {
      for (const step of this.#steps) await step();
      this.fault = "";
    } catch (error) {
      this.fault = error instanceof NoAnswer ? error.message : "This page cannot read the node's answer: reload it.";
      if (!(error instanceof NoAnswer)) reportError(error);
    }
    this.#running = false;
    showStatus();
    if (this.#again) this.runIn(settleMs);
    else if (watched()) this.runIn(periodMs);
  }
}

const watched = () => !paused && !document.hidden;

async function refreshOverview() {
  const overview = await ask("node");
  ({ serving, quorum } = overview);
  warnings = warningsOf(overview);
  lastHeard = new Date();
  document.title = `Pawl · node ${overview.node}`;
  update(find("#identity"), `Node ${overview.node} · up ${duration(overview.wheel.nowMs)} · cluster ${overview.clusterId} · feature level ${overview.featureLevel}`);
  showTiles(overview);
  showWheel(overview.wheel, watched());
  await showNodes(overview);
}

// The second lane waits for other nodes even when there is a quorum, and must not hold up the first.
const lanes = [
  new Lane(refreshOverview, () => waiting.refresh(), () => scheduled.refresh(), () => topics.refresh()),
  new Lane(() => partitions.refresh(), () => groups.refresh(), () => offsets.refresh()),
];

/** @param {string | undefined} fault */
function describeStatus(fault) {
  if (fault) return ["Disconnected", "bad"];
  if (paused) return ["Paused", "plain"];
  if (!quorum) return ["No quorum", "bad"];
  return serving ? ["Live", "good"] : ["Not serving", "warn"];
}

function showStatus() {
  const fault = lanes.find((lane) => lane.fault)?.fault;
  const [text, tone] = describeStatus(fault);
  const status = find("#status");
  update(status, text);
  status.className = tone;

  const notice = find("#notice");
  const age = lastHeard ? ` What is shown is from ${lastHeard.toLocaleTimeString()}.` : "";
  const lines = fault ? [`${fault}${age}${paused ? "" : " Trying again."}`] : warnings;
  update(notice, ...lines.map((line) => html("p", {}, line)));
  notice.hidden = lines.length === 0;
  document.body.classList.toggle("stale", Boolean(fault));
  if (fault) stopWheel();
}

function startOrStop() {
  for (const lane of lanes) {
    if (watched()) lane.runIn(0);
    else lane.rest();
  }
  if (!watched()) stopWheel();
}

const pause = find("#pause");
pause.addEventListener("click", () => {
  paused = !paused;
  update(pause, paused ? "Resume" : "Pause");
  showStatus();
  startOrStop();
});
changes.addEventListener("change", () => lanes.forEach((lane) => lane.runIn(settleMs)));
document.addEventListener("visibilitychange", startOrStop);
startOrStop();
