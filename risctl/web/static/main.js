// Ties the messages to the drawings, and the controls to requests.

import { Board, drawDead, drawStuck, drawUnconfirmed } from "./board.js";
import { holder, levelNow, showFacts, showProblems } from "./facts.js";
import { Link } from "./link.js";
import { ALARM, SERIES, element, fill, showKey, stateColour, stripes, write } from "./paint.js";
import { HELD, HISTORY_S, bandCurves, beamAngles, drawBand, drawBeam, drawCross, drawLevel, drawStates } from "./plots.js";
import { Requests } from "./requests.js";

const MAX_FILE_BYTES = 8 << 20;
const BOARDS_VH = 58;
const FAR_BROADSIDE = ["0", "0", ""];
const SQUARE = [0, 0, 14, 14];
const part = (id) => document.getElementById(id);
const swatch = (colour) => (pen) => fill(pen, colour, ...SQUARE);
const striped = (pen) => stripes(pen, ALARM, ...SQUARE, 5);

const now = { status: null, ours: false, beam: null, view: null, points: [] };
let boards = [];
let profiles = [];
let answerLasts = false; // A refusal stays true. Word of a pattern holds only until a board is lost or returns.

const requests = new Requests(send, report);
const inControl = () => now.ours && Boolean(now.status) && !requests.has("give");

const link = new Link(hear, () => {
  now.points = [];
  placeTransmitter();
});

function tell(text, { bad = false, lasts = false } = {}) {
  answerLasts = lasts;
  write(part("answer"), text, bad);
}

function refuse(reason) {
  tell(`Not done: ${reason}`, { bad: true, lasts: true });
}

function send(action, keys) {
  tell("Waiting for the boards");
  return link.ask(action, keys);
}

function report({ text, notes = [], error, unsure, dropped }) {
  const reason = dropped ? `${error}. What you asked for after it was dropped.` : error;
  if (unsure) tell(`In doubt: ${reason}`, { bad: true });
  else if (error) refuse(reason);
  else tell([text, ...notes].join(" "), { bad: notes.some((note) => note.startsWith("Warning")) });
  draw();
}

function ask(action, keys, done) {
  requests.add({ action, keys, done });
  draw();
}

function knownBoards() {
  return String(now.status?.boards.map(({ states }) => Boolean(states)));
}

function hear(message) {
  const lost = now.ours && !message?.ours && !requests.has("give");
  const known = knownBoards();
  const couldEdit = inControl();
  const { points = [], ...news } = message ?? { status: null, ours: false, beam: null };
  Object.assign(now, news);
  now.points.push(...points);
  while (now.points.at(-1)?.time - now.points[0]?.time > HISTORY_S) now.points.shift();
  if (news.view) build(news.view);
  if (now.status) suggestTransmitter(now.status.tx_m);
  if (known !== knownBoards() && !answerLasts) tell("");
  if (couldEdit && !inControl()) write(part("cursor"), "");
  if (lost) requests.dropWaiting();
  if (lost) tell("You no longer have the surface.", { bad: true, lasts: true });
  const away = message ? `The daemon is gone: ${message.error}` : "risctl web does not answer.";
  part("away").hidden = Boolean(now.status);
  write(part("away"), now.status ? "" : (link.refusal ?? `${away} This page will recover by itself.`));
  draw();
}

function build(view) {
  const hand = {
    ours: inControl,
    boards: () => boards,
    edit: (board, changes) => requests.add({ action: "push", board, changes }),
    pending: (board) => requests.changesTo(board),
    tell: (text) => write(part("cursor"), text),
  };
  for (const id of ["boards", "verdicts", "keys", "profiles"]) part(id).replaceChildren();
  const { boxes, height, mounted } = view.layout;
  boards = view.boards.map((layout, at) => new Board(layout, boxes[at], part("boards"), element("li", "", part("verdicts")), hand));
  part("boards").style.maxWidth = `${BOARDS_VH / height}vh`;
  part("unplaced").hidden = mounted;
  part("names").replaceChildren(...view.named.map((name) => element("option", name)));
  const distinct = new Map(view.boards.map((layout) => [JSON.stringify(layout.coefficients), layout]));
  profiles = [...distinct.values()].map((layout) => {
    const figure = element("figure", "", part("profiles"));
    const canvas = element("canvas", "", figure);
    canvas.className = "plot square";
    element("figcaption", layout.profile + (layout.frequency_hz ? ` at ${layout.frequency_hz / 1e9}\u00a0GHz` : ""), figure);
    return [canvas, layout];
  });
  part("beam-part").hidden = Boolean(view.no_beam);
  part("no-beam").hidden = !view.no_beam;
  part("beam-now").hidden = Boolean(view.no_beam);
  write(part("no-beam"), `Not available (${view.no_beam}).`);
  for (const entries of boardKeys(view.boards)) showKey(Object.assign(element("ul", "", part("keys")), { className: "key" }), entries);
}

// A line for each kind of board, and the marks that all share.
function boardKeys(layouts) {
  const kinds = new Map(layouts.map((layout) => [JSON.stringify([layout.profile, layout.coefficients.length, layout.labels]), layout]));
  const lines = [...kinds.values()].map(({ coefficients: { length: levels }, labels, profile }) => {
    const states = levels <= 8 ? [...Array(levels).keys()] : [0, levels >> 1, levels - 1];
    const entries = states.map((state) => [`state ${state}${labels ? ` (${labels[state]})` : ""}`, swatch(stateColour(state, levels))]);
    return kinds.size > 1 ? [[`${profile}:`], ...entries] : entries;
  });
  const marks = [["not confirmed", (pen) => drawUnconfirmed(pen, stateColour(0, 2), ...SQUARE)], ["unknown", striped]];
  const stuckIn = layouts.flatMap(({ stuck }) => stuck.map(([, state]) => state));
  if (stuckIn.some((state) => state !== null)) marks.push(["stuck", (pen) => drawStuck(pen, ...SQUARE)]);
  if (stuckIn.includes(null)) marks.push(["dead", (pen) => drawDead(pen, ...SQUARE)]);
  return [...lines, marks];
}

// The note's length varies, so it stands below the map and the boxes, and moves neither from under the pointer.
function describeBeam({ peak, target, mirror }) {
  const at = (lobe) => `at ${Number(lobe.azimuth_deg.toFixed(1))}°, ${Number(lobe.elevation_deg.toFixed(1))}°`;
  const loss = (lobe) => `${(-lobe.level_db).toFixed(1)} dB below an ideal surface`;
  write(part("beam-now"), peak ? `peak ${at(peak)}; ${loss(peak)}` : "pattern unknown");
  const notes = [
    target && `The ring marks your target ${at(target)}; ${loss(target)}.`,
    mirror && `A mirror lobe ${at(mirror)} is as strong: with two states, a phase slope and its opposite are the same pattern. A near transmitter weakens it.`,
  ];
  write(part("beam-note"), notes.filter(Boolean).join(" "));
}

// An older daemon does not say, and restores only a pattern that it has sent.
function restorable({ restorable, boards }) {
  return restorable ?? boards.every((board) => board.states ?? board.unconfirmed_states);
}

function draw() {
  const { status, beam, points } = now;
  const ours = inControl();
  document.body.classList.toggle("in-control", ours);
  write(part("holder"), holder(status, now.ours));
  part("no-restore").hidden = !status || restorable(status);
  write(part("control"), now.ours && status ? "Give it back" : "Take control");
  part("control").disabled = part("save").disabled = !status;
  document.querySelectorAll(".ours").forEach((control) => (control.disabled = !ours));
  boards.forEach((board, at) => board.show(status?.boards[at] ?? null));
  showFacts(part("facts"), status);
  showProblems(part("problems"), status);

  const levels = status ? (points.at(-1)?.levels ?? []) : [];
  if (status) write(part("level-title"), status.readings ? "Measured level" : "Predicted level");
  write(part("level-now"), status ? levelNow(status, levels) : "");
  drawLevel(part("level"), points);
  const receivers = levels.length > 1 ? levels.slice(0, SERIES.length).map((_, at) => [status.readings?.receivers[at]?.name ?? `receiver ${at}`, swatch(SERIES[at])]) : [];
  showKey(part("level-key"), [...receivers, ["held", swatch(HELD)], ["fault", striped]]);

  const curves = bandCurves(status);
  part("band-part").hidden = !curves.some((curve) => curve?.indices.length > 1);
  write(part("band-source"), status?.readings ? "the newest CSI" : "predicted");
  if (!part("band-part").hidden) drawBand(part("band"), curves);

  describeBeam(beam ?? {});
  const direction = status?.readings?.direction;
  if (!part("beam-part").hidden) drawBeam(part("beam"), beam, direction);
  showKey(part("direction-key"), direction ? [["the receiver, as learned", (pen) => drawCross(pen, 7, 7)]] : []);
  if (beam) showKey(part("beam-key"), [0, 0.5, 1].map((share) => [share < 1 ? `${(share - 1) * beam.range_db} dB` : "peak", swatch(stateColour(share, 2))]));
  profiles.forEach(([canvas, layout]) => drawStates(canvas, layout));
}

function numbers(form) {
  const given = [...form.elements].filter((input) => input.name && input.value !== "");
  return Object.fromEntries(given.map((input) => [input.name, Number(input.value)]));
}

function placeTransmitter() {
  if (part("transmitter").reportValidity()) link.ask("transmitter", { tx: numbers(part("transmitter")) });
}

// The config's position is the boxes' default, which a box shows until the user or the address sets it.
function suggestTransmitter(metres) {
  const [x, y, z] = metres ?? [];
  const degrees = (across, along) => ((180 / Math.PI) * Math.atan2(across, along)).toFixed(1);
  const place = metres ? [degrees(x, z), degrees(y, Math.hypot(x, z)), Math.hypot(x, y, z).toFixed(2)] : FAR_BROADSIDE;
  const boxes = [...part("transmitter").elements];
  if (boxes.every((box, at) => box.defaultValue === place[at])) return;
  boxes.forEach((box, at) => (box.defaultValue = place[at]));
  placeTransmitter();
}

// The address says where the transmitter is, as in #tx=-20,0,1.5, so that a reload or a bookmark keeps it.
function readAddress() {
  const place = location.hash.match(/^#tx=([-\d.,e]+)$/)?.[1].split(",");
  if (place) [...part("transmitter").elements].forEach((input, at) => (input.value = place[at] ?? FAR_BROADSIDE[at]));
  placeTransmitter();
}

readAddress();
window.onhashchange = readAddress;
window.onresize = draw;
part("transmitter").onchange = () => {
  // Unlike a change of `location`, this is not read back into the boxes while the user types in the next.
  if (part("transmitter").checkValidity()) history.replaceState(null, "", `#tx=${Object.values(numbers(part("transmitter")))}`);
  placeTransmitter();
};
part("show").onclick = () => ask("named", { name: part("names").value });
part("load").onclick = () => part("number").reportValidity() && part("file").click();

// The second click of a double click would undo the first.
part("control").onclick = (event) => {
  if (event.detail > 1 || requests.has("take") || requests.has("give")) return;
  ask(now.ours ? "give" : "take", { name: part("user").value.trim() });
};

part("steer").onsubmit = (event) => {
  event.preventDefault();
  if (part("transmitter").reportValidity()) ask("steer", { tx: numbers(part("transmitter")), rx: numbers(part("steer")) });
};

part("beam").onclick = (event) => {
  const angles = beamAngles(part("beam"), event);
  if (!angles) return;
  if (!inControl()) return tell("Take control to steer.");
  angles.forEach((angle, at) => (part("steer").elements[at].value = angle));
  part("steer").requestSubmit();
};

part("file").onchange = () => {
  const [file] = part("file").files;
  if (!file) return;
  part("file").value = ""; // Or the same file could not be chosen again.
  if (file.size > MAX_FILE_BYTES) return refuse(`${file.name} is over the limit of 8 MiB.`);
  const reader = new FileReader();
  reader.onload = () => ask("load", { name: file.name, content: reader.result.split(",")[1] ?? "", number: Number(part("number").value) });
  reader.onerror = () => refuse(`${file.name} cannot be read.`);
  reader.readAsDataURL(file);
};

part("save").onclick = () => ask("save", {}, download);

function download({ file }) {
  if (!file) return;
  const anchor = Object.assign(element("a"), { href: URL.createObjectURL(new Blob([file])), download: "pattern.txt" });
  anchor.click();
  URL.revokeObjectURL(anchor.href);
}
