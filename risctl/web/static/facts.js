// The daemon's status in words.

import { element, write } from "./paint.js";

export function holder(status, ours) {
  if (!status) return "Not connected";
  if (ours) return "You have the surface while this tab is open";
  if (status.lease?.since) return `Held by ${status.lease.name} since ${new Date(1000 * status.lease.since).toLocaleString()}`;
  if (status.lease) return "A script or another tab has the surface"; // An older daemon does not say which.
  if (status.mode === "held") return "Held in one pattern, until risctl resume";
  return status.readings ? `Following readings: ${status.readings.state}` : `Following estimates: ${status.estimates.state}`;
}

const FRESH_S = 1; // An older level is shown with its age.

function duration(seconds) {
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : [3600, "h"];
  return `${Math.round(seconds / size)}\u00a0${unit}`;
}

const aged = (seconds) => (seconds > FRESH_S ? ` (${duration(seconds)} old)` : "");

function measured({ level_db: level, gain_db: gain, level_age_s: age }) {
  if (level === null) return age == null ? "no readings yet" : `no readings for ${duration(age)}`;
  return `${level.toFixed(1)} dB${gain == null ? "" : `, ${gain.toFixed(1)} dB over random patterns`}${aged(age)}`;
}

export function levelNow({ readings, channel }, levels) {
  if (readings && !(readings.receivers?.length > 1)) return measured(readings);
  const known = levels.filter((level) => level !== null).slice(0, 8);
  if (!known.length) return readings ? "no readings" : "needs an estimate and a known pattern";
  if (readings) return readings.receivers.map(({ name, ...keys }) => `${name} ${measured({ ...keys, gain_db: null })}`).join("; ");
  return `${known.map((level) => level.toFixed(1)).join(", ")} dB${aged(channel?.age_s)}`;
}

// A first word such as readings.receivers is a config key, and keeps its case.
const sentence = (words) => `${words.replace(/^[a-z](?=[a-z]*[ :])/, (first) => first.toUpperCase())}.`;

export function showProblems(list, status) {
  const problems = status?.problems ?? [];
  while (list.children.length > problems.length) list.lastChild.remove();
  problems.forEach(({ code, place, text, advice, since, for_s: seconds }, at) => {
    const item = list.children[at] ?? element("li", "", list);
    const start = new Date(1000 * since)[seconds < 43200 ? "toLocaleTimeString" : "toLocaleString"]();
    const words = [`${sentence(`${place}: ${text}`)} `, `${sentence(advice)} `, `Since ${start}, ${duration(seconds)}`];
    ["b", "span", "time"].forEach((tag, part) => write(item.children[part] ?? element(tag, "", item), words[part]));
    item.className = code;
  });
}

function many(count, things) {
  return `${count.toLocaleString("en")}\u00a0${count === 1 ? things.replace(/s$/, "") : things}`;
}

function counted(counters) {
  const some = Object.entries(counters).filter(([name, count]) => count || name === "received");
  return some.map(([name, count]) => many(count, name.replaceAll("_", " "))).join(", ");
}

// Rows of [name, words, whether that is bad].
function facts(status) {
  if (!status) return [];
  const { readings, solver, latency_ms: latency, channel } = status;
  const rows = status.boards.map(({ name, link, counters, faults = 0 }) => {
    return ["Link", `${name}: ${link}; ${counted({ writes: counters.writes, faults }) || "nothing sent"}`, link !== "up"];
  });
  if (readings) {
    const delay = readings.delay_ms === null ? "" : `, ${readings.delay_ms.toFixed(0)} ms late`;
    rows.push(["Readings", `${readings.link}${delay}\n${counted(readings.counters)}`]);
    for (const one of readings.receivers ?? []) {
      const late = one.delay_ms === null ? "" : `, ${one.delay_ms.toFixed(0)} ms late`;
      rows.push(["Receiver", `${one.name}: ${one.null ? "null, " : ""}${measured(one)}${late}`]);
    }
    const angles = readings.direction && `azimuth ${Math.round(readings.direction[0])}°, elevation ${Math.round(readings.direction[1])}°`;
    if (angles || readings.direction_note) rows.push(["Direction", [angles, readings.direction_note].filter(Boolean).join("\n")]);
    if (readings.advice) rows.push(["Advice", readings.advice]);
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
  return rows;
}

export function showFacts(list, status) {
  const rows = facts(status);
  while (list.children.length > 2 * rows.length) list.lastChild.remove();
  rows.forEach(([name, words, bad], at) => {
    write(list.children[2 * at] ?? element("dt", "", list), name);
    write(list.children[2 * at + 1] ?? element("dd", "", list), words, Boolean(bad));
  });
}
