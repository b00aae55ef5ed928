// The node's JSON, as packages status and parked define it.

/**
 * @template T
 * @typedef {{total: number, offset: number, items: T[]}} Page
 */
/** @typedef {{partitions: number, unknown: number, underReplicated: number, belowMinimum: number, offline: number, awaitingOperator: number}} Health */
/** @typedef {{id: number, address: string, live: boolean, leaving: boolean, unfit?: string[], replicas: number, inSync: number, led: Health}} Member */
/** @typedef {{requests: number, producedBytes: number, fetchedBytes: number}} Traffic */
/** @typedef {{spanMs: number, slots: {index: number, dueMs: number, timers: number}[]}} Level */
/** @typedef {{nowMs: number, timers: number, ringSlots: number, levels: Level[]}} Wheel */
/**
 * @typedef {{node: number, clusterId: string, serving: boolean, topics: number, health: Health, nodes: Member[],
 *   quorum: boolean, featureLevel: number, narrowTopics: number, clock: {doubt: string, aheadMs: number},
 *   traffic: Traffic, parked: Record<string, number>, scheduled: number, wheel: Wheel}} Overview
 */
/**
 * @typedef {{purgatory: string, kind: string, clientId: string, subject?: string, topics: {name: string, partitions: number[]}[],
 *   partitionCount: number, ageMs: number, remainingMs?: number, missing: string}} Parked
 */
/** @typedef {{topic: string, partition: number, offset: number, due: string, remainingMs: number}} Scheduled */
/** @typedef {Health & {name: string, internal: boolean, replicas: number, narrow: boolean, sizeBytes: number}} Topic */
/** @typedef {"healthy" | "unknown" | "underReplicated" | "belowMinimum" | "offline"} Condition */
/**
 * @typedef {{topic: string, partition: number, leader: number, epoch: number, replicas: number[], inSync: number[],
 *   unverified?: number[], ahead?: number[], condition: Condition, failed: boolean, end: number | null}} Partition
 */
/** @typedef {{id: string, state: string, members: number, partitions: number, lag: number, unknown: number}} Group */
/** @typedef {{topic: string, partition: number, committed: number, end: number | null, lag: number | null}} Offset */
/**
 * @typedef {{node: Overview, waiting: {total: number, offset: number, requests: Parked[]}, scheduled: Page<Scheduled>,
 *   topics: Page<Topic>, partitions: Page<Partition>, groups: Page<Group>, offsets: Page<Offset>}} Answers
 */
/** @typedef {Record<string, string | number | boolean>} Query */

const timeoutMs = 8000;

/** An error whose message tells the user why the node gave no answer. */
export class NoAnswer extends Error {}

/**
 * @template {keyof Answers} Path
 * @param {Path} path
 * @param {Query} query
 * @returns {Promise<Answers[Path]>}
 */
export async function ask(path, query = {}) {
  // The URL is relative, to keep a proxy's prefix. It must have no password, which fetch refuses.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  for (const [name, value] of Object.entries(query)) url.searchParams.set(name, String(value));
  let refusal;
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(timeoutMs) });
    if (response.ok) return await response.json();
    refusal = (await response.text()).trim().slice(0, 200) || `status ${response.status}`;
  } catch (cause) {
    throw new NoAnswer("The node does not answer.", { cause });
  }
  throw new NoAnswer(`The node says: ${refusal}.`);
}
