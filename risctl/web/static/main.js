// Ties the messages to the drawings, and the controls to requests.

import { Board, drawStuck, drawUnconfirmed } from "./board.js";
import { holder, levelNow, showFacts, showProblems } from "./facts.js";
import { Link } from "./link.js";
import { ALARM, SERIES, element, fill, showKey, stateColour, stripes, write } from "./paint.js";
import { HELD, HISTORY_S, beamAngles, drawBand, drawBeam, drawLevel, drawStates } from "./plots.js";

const MAX_FILE_BYTES = 8 << 20;
const BOARDS_VH = 58;
const SQUARE = [0, 0, 14, 14];
const part = (id) => document.getElementById(id);
const swatch = (colour) => (pen) => fill(pen, colour, ...SQUARE);
const striped = (pen) => stripes(pen, ALARM, ...SQUARE, 5);

const now = { status: null, ours: false, beam: null, view: null, points: [] };
let boards = [];
let profiles = [];
let giving = false;
let patternsOnTheirWay = 0;
let answerLasts = false; // A refusal stays true. Word of a pattern holds only until a board is lost or returns.

const inControl = () => now.ours && Boolean(now.status);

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

async function ask(action, keys) {
  tell("Waiting for the boards");
  const answer = await link.ask(action, keys);
  if (answer.unsure) tell(`In doubt: ${answer.error}`, { bad: true });
  else if (answer.error) refuse(answer.error);
  else tell(answer.text);
  return answer;
}

// Edits are off meanwhile: one would start from the old pattern, and so bring that back.
async function replacePattern(action, keys) {
  patternsOnTheirWay += 1;
  await ask(action, keys);
  patternsOnTheirWay -= 1;
}

function knownBoards() {
  return String(now.status?.boards.map(({ states }) => Boolean(states)));
}

function hear(message) {
  const lost = now.ours && !message?.ours && !giving;
  const known = knownBoards();
  const couldEdit = inControl();
  const { points = [], ...news } = message ?? { status: null, ours: false, beam: null };
  Object.assign(now, news);
  now.points.push(...points);
  while (now.points.at(-1)?.time - now.points[0]?.time > HISTORY_S) now.points.shift();
  if (news.view) build(news.view);
  if (known !== knownBoards() && !answerLasts) tell("");
  if (couldEdit && !inControl()) write(part("cursor"), "");
  if (lost) tell("You no longer have the surface.", { bad: true, lasts: true });
  const away = message ? `The daemon is gone: ${message.error}` : "risctl web does not answer.";
  part("away").hidden = Boolean(now.status);
  write(part("away"), now.status ? "" : (link.refusal ?? `${away} This page will recover by itself.`));
  draw();
}

function build(view) {
  const hand = {
    ours: inControl,
    busy: () => patternsOnTheirWay > 0,
    push: (board, states) => ask("push", { board, states }),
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
  if (layouts.some(({ stuck }) => stuck.length)) marks.push(["stuck", (pen) => drawStuck(pen, ...SQUARE)]);
  return [...lines, marks];
}

function draw() {
  const { status, beam, points } = now;
  const ours = inControl();
  document.body.classList.toggle("in-control", ours);
  write(part("holder"), holder(status, ours));
  write(part("control"), ours ? "Give it back" : "Take control");
  part("control").disabled = part("save").disabled = !status;
  document.querySelectorAll(".ours").forEach((control) => (control.disabled = !ours));
  boards.forEach((board, at) => board.show(status?.boards[at] ?? null));
  showFacts(part("facts"), status);
  showProblems(part("problems"), status);

  const levels = status ? (points.at(-1)?.levels ?? []) : [];
  if (status) write(part("level-title"), status.readings ? "Measured level" : "Predicted level");
  write(part("level-now"), status ? levelNow(status, levels) : "");
  drawLevel(part("level"), points);
  const receivers = levels.length > 1 ? levels.slice(0, SERIES.length).map((_, at) => [`receiver ${at}`, swatch(SERIES[at])]) : [];
  showKey(part("level-key"), [...receivers, ["held", swatch(HELD)], ["fault", striped]]);

  const band = status?.channel?.band;
  part("band-part").hidden = !(band?.indices.length > 1);
  if (!part("band-part").hidden) drawBand(part("band"), band);

  const peak = beam?.peak;
  const aim = peak ? `peak at ${peak.azimuth_deg}°, ${peak.elevation_deg}°; ${(-peak.level_db).toFixed(1)} dB below an ideal surface` : "pattern unknown";
  write(part("beam-now"), aim);
  if (!part("beam-part").hidden) drawBeam(part("beam"), beam);
  if (beam) showKey(part("beam-key"), [0, 0.5, 1].map((share) => [share < 1 ? `${(share - 1) * beam.range_db} dB` : "peak", swatch(stateColour(share, 2))]));
  profiles.forEach(([canvas, layout]) => drawStates(canvas, layout));
}

function numbers(form) {
  const given = [...form.elements].filter((input) => input.name && input.value !== "");
  return Object.fromEntries(given.map((input) => [input.name, Number(input.value)]));
}

function placeTransmitter() {
  if (part("transmitter").reportValidity()) link.ask("transmitter", numbers(part("transmitter")));
}

// The address says where the transmitter is, as in #tx=-20,0,1.5, so that a reload or a bookmark keeps it.
function readAddress() {
  const place = location.hash.match(/^#tx=([-\d.,e]+)$/)?.[1].split(",");
  if (place) [...part("transmitter").elements].forEach((input, at) => (input.value = place[at] ?? input.defaultValue));
  placeTransmitter();
}

readAddress();
window.onhashchange = readAddress;
window.onresize = draw;
part("transmitter").onchange = () => {
  if (part("transmitter").reportValidity()) location.replace(`#tx=${Object.values(numbers(part("transmitter")))}`);
};
part("show").onclick = () => replacePattern("named", { name: part("names").value });
part("load").onclick = () => part("number").reportValidity() && part("file").click();

part("control").onclick = async () => {
  giving = now.ours;
  await ask(giving ? "give" : "take");
  giving = false;
};

part("steer").onsubmit = (event) => {
  event.preventDefault();
  if (part("transmitter").reportValidity()) replacePattern("steer", numbers(part("steer")));
};

part("beam").onclick = (event) => {
  const angles = beamAngles(part("beam"), event);
  if (!angles) return;
  if (!now.ours) return tell("Take control to steer.");
  angles.forEach((angle, at) => (part("steer").elements[at].value = angle));
  part("steer").requestSubmit();
};

part("file").onchange = () => {
  const [file] = part("file").files;
  if (!file) return;
  part("file").value = ""; // Or the same file could not be chosen again.
  if (file.size > MAX_FILE_BYTES) return refuse(`${file.name} is over the limit of 8 MiB.`);
  const reader = new FileReader();
  reader.onload = () => replacePattern("load", { name: file.name, content: reader.result.split(",")[1] ?? "", number: Number(part("number").value) });
  reader.onerror = () => refuse(`${file.name} cannot be read.`);
  reader.readAsDataURL(file);
};

part("save").onclick = async () => {
  const { file } = await ask("save");
  if (!file) return;
  const download = Object.assign(element("a"), { href: URL.createObjectURL(new Blob([file])), download: "pattern.txt" });
  download.click();
  URL.revokeObjectURL(download.href);
};
