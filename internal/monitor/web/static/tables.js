// The page's tables, and how a selection in one table filters the next.

import { ask } from "./api.js";
import { badge, bar, choice, conditions, name, note, replicas, soft, waitsOn, worst } from "./cells.js";
import { find, html, update } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { Listing } from "./listing.js";

/** @import { Group, Member, Offset, Overview, Parked, Partition, Scheduled, Topic } from "./api.js" */
/** @import { Tone } from "./cells.js" */

/** @type {Record<string, Tone>} */
const purgatoryTones = { fetch: "blue", produce: "orange", group: "violet", transaction: "teal" };

/** @type {Listing<Parked>} */
export const waiting = new Listing("waiting", {
  load: (query) => ask("waiting", query).then((page) => ({ ...page, items: page.requests })),
  empty: () => ["Nothing is waiting", "A request is here while it waits for records, replicas or a group's members."],
  columns: [
    { title: "Kind", cell: (r) => [badge(r.kind, purgatoryTones[r.purgatory] ?? "plain")] },
    { title: "Client", kind: "name", cell: (r) => [r.clientId ? name(r.clientId) : soft("–")] },
    { title: "Waits on", kind: "name", cell: waitsOn },
    { title: "Missing", kind: "prose", cell: (r) => [r.missing] },
    { title: "Age and deadline", kind: "number", cell: age },
  ],
});

/** @param {Parked} request */
function age({ ageMs, remainingMs, purgatory }) {
  if (remainingMs === undefined) return [duration(ageMs)];
  const all = ageMs + remainingMs;
  return [duration(ageMs), soft(` of ${duration(all)}`), bar(ageMs, all, purgatoryTones[purgatory] ?? "plain")];
}

const clock = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "numeric", minute: "numeric", second: "numeric" });

/** @type {Listing<Scheduled>} */
export const scheduled = new Listing("scheduled", {
  load: (query) => ask("scheduled", query),
  empty: () => ["Nothing is scheduled", "Produce to __scheduled.TOPIC with a deliver-after or deliver-at header."],
  columns: [
    { title: "To topic", kind: "name", cell: (r) => [name(r.topic)] },
    { title: "Partition", kind: "number", cell: (r) => [String(r.partition)] },
    { title: "Source offset", kind: "number", cell: (r) => [count(r.offset)] },
    { title: "Due", kind: "number", cell: (r) => [html("time", { class: "soft", datetime: r.due }, clock.format(new Date(r.due)))] },
    { title: "In", kind: "number", cell: (r) => [r.remainingMs > 0 ? duration(r.remainingMs) : "now"] },
  ],
});

/** @type {Pick<Overview, "node" | "nodes" | "quorum">} */
let cluster = { node: -1, nodes: [], quorum: true };

/** @param {Member} n */
function nodeState(n) {
  if (!n.live) return [badge(cluster.quorum ? "down" : "no answer", "bad")];
  if (n.leaving) return [badge("leaving", "warn")];
  if (n.unfit) return [badge("unfit to lead", "warn"), note(n.unfit.join(", "))];
  return [cluster.quorum ? badge("live", "good") : badge("answers", "warn")];
}

/** @type {Listing<Member>} */
const nodes = new Listing("nodes", {
  load: async ({ offset, limit }) => ({ total: cluster.nodes.length, offset, items: cluster.nodes.slice(offset, offset + limit) }),
  empty: () => ["No nodes", "None has joined the cluster."],
  columns: [
    { title: "Node", kind: "name", cell: (n) => [html("strong", {}, `Node ${n.id}`, soft(n.id === cluster.node ? " · this one" : "")), note(n.address)] },
    { title: "State", cell: nodeState },
    { title: "Leads", kind: "number", cell: (n) => [count(n.led.partitions)] },
    {
      title: "Replicas in sync",
      kind: "number",
      cell: (n) => [count(n.inSync), soft(` of ${count(n.replicas)}`), bar(n.inSync, n.replicas, n.inSync < n.replicas || !cluster.quorum ? "warn" : "good")],
    },
  ],
});

/** @param {Overview} overview */
export function showNodes(overview) {
  cluster = overview;
  return nodes.refresh();
}

/** The topic whose partitions are shown, or "" for all that the filter matches. */
let topic = "";

/** @param {string} chosen */
function chooseTopic(chosen) {
  topic = chosen;
  update(find("#partitions .of"), topic);
  partitions.restart();
}

/** @type {Listing<Topic>} */
export const topics = new Listing("topics", {
  load: (query) => ask("topics", query),
  empty: () => ["No topics yet", "Try pawl topic create, or produce to any name."],
  choose: (chosen) => chooseTopic(chosen === topic ? "" : chosen),
  columns: [
    { title: "Topic", kind: "name", cell: (t) => [choice(t.name, t.name === topic)] },
    { title: "Partitions", kind: "number", cell: (t) => [count(t.partitions)] },
    { title: "Replicas", kind: "number", cell: (t) => [t.narrow ? badge(`only ${t.replicas}`, "warn") : count(t.replicas)] },
    { title: "Size here", kind: "number", cell: (t) => [bytes(t.sizeBytes)] },
    { title: "State", cell: (t) => [badge(...worst(t))] },
  ],
});
find("#topics input").addEventListener("input", () => chooseTopic(""));

const troubled = /** @type {HTMLInputElement} */ (find("#troubled"));
troubled.addEventListener("change", () => partitions.restart());

/** @param {Partition} p */
function partitionState(p) {
  if (p.failed) return [badge("disk failed here", "bad")];
  if (p.ahead) return [badge("leader lacks records", "bad"), note(`held by node ${p.ahead.join(", ")}`)];
  return [badge(...conditions[p.condition])];
}

/** @type {Listing<Partition>} */
export const partitions = new Listing("partitions", {
  load: (query) => ask("partitions", { ...query, filter: topics.filter, topic, troubled: troubled.checked }),
  empty: () => (troubled.checked ? ["None is in trouble", "Each has a leader, and all its replicas in sync."] : ["No partitions", "A topic's partitions are here, with their replicas."]),
  columns: [
    { title: "Topic", kind: "name", cell: (p) => [name(p.topic)] },
    { title: "Partition", kind: "number", cell: (p) => [String(p.partition)] },
    { title: "Replicas", cell: replicas },
    { title: "End", kind: "number", cell: (p) => [count(p.end)] },
    { title: "State", cell: partitionState },
  ],
});

/** @type {Record<string, [string, Tone]>} */
const groupStates = {
  Stable: ["stable", "good"],
  Empty: ["empty", "plain"],
  PreparingRebalance: ["joining", "warn"],
  CompletingRebalance: ["assigning", "warn"],
};

/**
 * The group whose offsets are shown, and whether the user chose it.
 * @type {{id: string, chosen: boolean} | undefined}
 */
let group;

/** @param {typeof group} next */
function showGroup(next) {
  const same = next?.id === group?.id;
  group = next;
  if (same) return;
  update(find("#offsets .of"), group?.id ?? "");
  offsets.restart();
}

/**
 * @param {number | null} records
 * @param {{lag: number | null}[]} page
 */
const lagBar = (records, page) => bar(records ?? 0, Math.max(...page.map((item) => item.lag ?? 0)), "orange");

/** @param {Group} g */
const lag = (g) => (g.unknown === 0 ? count(g.lag) : g.unknown < g.partitions ? `at least ${count(g.lag)}` : count(null));

/** @type {Listing<Group>} */
export const groups = new Listing("groups", {
  load: async (query) => {
    const page = await ask("groups", query);
    if (!group?.chosen && !page.items.some((g) => g.id === group?.id)) {
      const [furthest] = [...page.items].sort((a, b) => b.lag - a.lag);
      showGroup(furthest && { id: furthest.id, chosen: false });
    }
    return page;
  },
  empty: () => ["No groups here", cluster.nodes.length > 1 ? "Each node shows the groups that it coordinates." : "A group is here once a consumer joins it or commits."],
  choose: (id) => showGroup({ id, chosen: true }),
  columns: [
    { title: "Group", kind: "name", cell: (g) => [choice(g.id, g.id === group?.id)] },
    { title: "State", cell: (g) => [badge(...(groupStates[g.state] ?? [g.state, "plain"]))] },
    { title: "Members", kind: "number", cell: (g) => [count(g.members)] },
    { title: "Lag", kind: "number", cell: (g, page) => [lag(g), lagBar(g.lag, page)] },
  ],
});

/** @type {Listing<Offset>} */
export const offsets = new Listing("offsets", {
  load: async (query) => (group ? ask("offsets", { ...query, group: group.id }) : { total: 0, offset: 0, items: [] }),
  empty: () => ["No offsets", group ? "This group has no commit and no assignment." : "A group's offsets are here, with its lag in each partition."],
  columns: [
    { title: "Topic", kind: "name", cell: (o) => [name(o.topic)] },
    { title: "Partition", kind: "number", cell: (o) => [String(o.partition)] },
    { title: "Committed", kind: "number", cell: (o) => [o.committed < 0 ? soft("none") : count(o.committed)] },
    { title: "End", kind: "number", cell: (o) => [count(o.end)] },
    { title: "Lag", kind: "number", cell: (o, page) => [count(o.lag), lagBar(o.lag, page)] },
  ],
});
