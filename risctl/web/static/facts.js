// The daemon's status in words.

import { element, write } from "./paint.js";

export function holder(status, ours) {
  if (!status) return "Not connected";
  if (ours) return "You have the surface while this tab is open";
  if (status.lease) return "A script or another tab has the surface";
  if (status.mode === "held") return "Held in one pattern, until risctl resume";
  return status.readings ? `Following readings: ${status.readings.state}` : `Following estimates: ${status.estimates.state}`;
}

export function levelNow(status, levels) {
  const gain = status?.readings?.gain_db;
  const known = levels.filter((level) => level !== null).slice(0, 8);
  if (!known.length) return status?.readings ? "no readings" : "needs an estimate and a known pattern";
  return `${known.map((level) => level.toFixed(1)).join(", ")} dB${gain == null ? "" : `, ${gain.toFixed(1)} dB over random patterns`}`;
}

function many(count, things) {
  return `${count.toLocaleString("en")}\u00a0${count === 1 ? things.replace(/s$/, "") : things}`;
}

function counted(counters) {
  const some = Object.entries(counters).filter(([name, count]) => count || name === "received");
  return some.map(([name, count]) => many(count, name.replaceAll("_", " "))).join(", ");
}

// Rows of [name, words, whether that is bad].
function facts(status, problem) {
  const ago = problem && `${problem.text} (seen at ${new Date(1000 * problem.time).toLocaleTimeString()}${problem.over ? ", and over now" : ""})`;
  const last = ["Last error", ago ?? "none", Boolean(problem && !problem.over)];
  if (!status) return [last];
  const { readings, solver, latency_ms: latency, channel } = status;
  const rows = status.boards.map(({ name, link, counters }) => {
    return ["Link", `${name}: ${link}; ${counted(counters) || "nothing sent"}`, link !== "up"];
  });
  if (readings) {
    const delay = readings.delay_ms === null ? "" : `, ${readings.delay_ms.toFixed(0)} ms late`;
    rows.push(["Readings", `${readings.link}${delay}\n${counted(readings.counters)}`, readings.link !== "receiving"]);
  } else {
    rows.push(["Estimates", `${status.estimates.state}; ${counted(status.counters)}`]);
  }
  if (latency.ready) {
    const times = `${latency.ready.p50.toFixed(2)} ms median, ${latency.ready.p99.toFixed(2)} ms p99`;
    const budget = `budget ${solver.budget_ms} ms, missed ${many(solver.budget_misses, "times")}`;
    rows.push(["Deciding", `${times}\n${budget}`, latency.ready.p50 > solver.budget_ms]);
  }
  if (latency.total) rows.push(["To the board", `${latency.total.p50.toFixed(1)} ms median, ${latency.total.p99.toFixed(1)} ms p99`]);
  channel?.receivers?.slice(0, 16).forEach(({ gain_db: gain, null: isNull, missed }, number) => {
    const kind = missed ? "null missed, " : isNull ? "null, " : "";
    rows.push([`Receiver ${number}`, `${kind}${gain.toFixed(1)} dB against random patterns`, missed]);
  });
  rows.push(["Recording", status.recording.state, status.recording.state === "failed"]);
  return [...rows, last];
}

export function showFacts(list, status, problem) {
  const rows = facts(status, problem);
  while (list.children.length > 2 * rows.length) list.lastChild.remove();
  rows.forEach(([name, words, bad], at) => {
    write(list.children[2 * at] ?? element("dt", "", list), name);
    write(list.children[2 * at + 1] ?? element("dd", "", list), words, Boolean(bad));
  });
}
