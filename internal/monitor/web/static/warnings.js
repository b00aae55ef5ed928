// The warnings at the top of the page. Each names a fault and its remedy.

import { duration, plural } from "./format.js";

/** @import { Overview } from "./api.js" */

/** @param {Overview["clock"]} clock */
function describeClock({ doubt, aheadMs }) {
  const offset = aheadMs === 0 ? "" : `The wall clock is ${duration(Math.abs(aheadMs))} ${aheadMs > 0 ? "ahead of" : "behind"} the time that this node keeps.`;
  return doubt ? `This node expires and delivers nothing, because its clock is in doubt: ${doubt}. ${offset}` : offset;
}

/** @param {Overview} overview */
export function warningsOf({ quorum, clock, nodes, health, narrowTopics }) {
  const warnings = [];
  if (!quorum) {
    warnings.push("This node cannot confirm its metadata with a quorum, so leaders and in-sync replicas may be out of date. " +
      "Nodes that do not answer it are shown as down. Start the stopped nodes, or restore the connection to etcd.");
  }
  warnings.push(describeClock(clock));
  for (const { id, live, unfit } of nodes) {
    if (live && unfit) warnings.push(`Node ${id} is unfit to lead: ${unfit.join(", ")}.`);
  }
  if (health.awaitingOperator > 0) {
    warnings.push(`Waiting for an operator: ${plural(health.awaitingOperator, "partition")} with no leader, or with a leader that lacks committed records. ` +
      "Start the missing replicas, or accept the loss with pawl topic elect --unclean.");
  }
  if (narrowTopics > 0) {
    warnings.push(`Too few replicas: ${plural(narrowTopics, "topic")} from an earlier release. Add replicas with pawl topic reassign --replicas.`);
  }
  return warnings.filter(Boolean);
}
