// One board: its picture, and edits by pointer and keyboard.

import { ALARM, blank, element, fill, line, stateColour, stripes, write } from "./paint.js";

const MOVES = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };
const UNCONFIRMED = "#8a929c";
const MAX_PLAIN_LEVELS = 4; // The eye cannot tell more shades apart.

function drawNumber(pen, state, levels, x, y, width, height) {
  pen.fillStyle = 2 * state < levels ? "#fff" : "#000";
  pen.fillText(state, x + width / 2, y + height / 2, width);
}

export function drawUnconfirmed(pen, colour, x, y, width, height, striped = true) {
  if (striped) stripes(pen, UNCONFIRMED, x, y, width, height, 5);
  fill(pen, colour, x + width / 4, y + height / 4, width / 2, height / 2);
}

export function drawStuck(pen, x, y, width, height) {
  line(pen, ALARM, [[x, y], [x + width, y + height], null, [x + width, y], [x, y + height]], 2);
}

export class Board {
  // `box` is its place within `parent`, and `verdict` gets its state in words.
  // `hand` has `ours()`, `busy()`, `push(name, states)`, which gives a promise, and `tell(text)`.
  constructor(layout, box, parent, verdict, hand) {
    this.layout = layout;
    this.levels = layout.coefficients.length;
    this.verdict = verdict;
    this.hand = hand;
    this.status = null;
    this.lastKnown = layout.groups.map(() => 0);
    this.wanted = null; // An edit that the board has yet to confirm.
    this.sending = false;
    this.cursor = 0;
    this.brush = null;
    this.members = [];
    layout.groups.forEach((group, at) => (this.members[group] ??= []).push(at));

    const figure = element("figure", "", parent);
    figure.style.margin = `calc(${100 * box.top}% + ${box.tier} * var(--caption)) 0 0 ${100 * box.left}%`;
    figure.style.width = `${100 * box.width}%`;
    this.canvas = element("canvas", "", figure);
    element("figcaption", layout.name, figure);
    this.canvas.style.aspectRatio = box.width / box.height;
    this.canvas.tabIndex = 0;
    this.canvas.setAttribute("role", "application");
    this.canvas.setAttribute("aria-label", `Board ${layout.name}. Arrows move; space or a digit sets the state.`);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => this.drag(event);
    this.canvas.onlostpointercapture = () => (this.brush = null);
    this.canvas.onkeydown = (event) => this.type(event);
    this.canvas.onfocus = () => this.draw();
    this.canvas.onblur = () => {
      this.hand.tell("");
      this.draw();
    };
  }

  show(status) {
    this.status = status;
    this.lastKnown = status?.states ?? status?.unconfirmed_states ?? this.lastKnown;
    if (!this.hand.ours()) this.wanted = this.brush = null;
    this.draw();
  }

  draw() {
    const { status } = this;
    const kind = status?.states ? "confirmed" : status?.unconfirmed_states ? "sent, not confirmed" : "unknown";
    const more = status && status.link !== "up" ? ", link down" : this.wanted ? ", with a change on its way" : "";
    write(this.verdict, `${this.layout.name}${status?.simulated ? " (simulated)" : ""}: ${kind}${more}`, kind === "unknown");
    const { pen, width, height } = blank(this.canvas);
    const { rows, columns, stuck, groups } = this.layout;
    const side = Math.min(width / columns, height / rows);
    const box = (at) => {
      const gap = (step) => Number(side >= 6 && groups[at + step] !== groups[at]); // A group is one tile.
      const [column, row] = [at % columns, Math.floor(at / columns)];
      const [x, y] = [Math.round((column * width) / columns), Math.round((row * height) / rows)];
      return [x, y, Math.round(((column + 1) * width) / columns) - x - gap(1), Math.round(((row + 1) * height) / rows) - y - gap(columns)];
    };
    const colours = this.layout.coefficients.map((_, state) => stateColour(state, this.levels));
    const { states, unconfirmed_states: sent } = this.status ?? {};
    if (states) {
      states.forEach((state, at) => {
        fill(pen, colours[state], ...box(at));
        if (this.levels > MAX_PLAIN_LEVELS && side >= 16) drawNumber(pen, state, this.levels, ...box(at));
      });
    } else if (sent) {
      stripes(pen, UNCONFIRMED, 0, 0, width, height, 5);
      sent.forEach((state, at) => drawUnconfirmed(pen, colours[state], ...box(at), false));
    } else {
      stripes(pen, ALARM, 0, 0, width, height);
      if (width > 90 && height > 40) {
        fill(pen, "#fff", width / 2 - 36, height / 2 - 11, 72, 22);
        pen.fillStyle = "#000";
        pen.fillText("unknown", width / 2, height / 2);
      }
    }
    this.wanted?.forEach((state, at) => {
      if (state !== (states?.[at] ?? sent?.[at] ?? 0)) drawUnconfirmed(pen, colours[state], ...box(at));
    });
    for (const [at, state] of stuck) {
      if (states) fill(pen, colours[state], ...box(at)); // Whatever the board was told, and confirmed.
      drawStuck(pen, ...box(at));
    }
    if (this.hand.ours() && document.activeElement === this.canvas) this.describe();
    if (this.canvas.matches(":focus-visible")) {
      for (const [colour, thickness] of [["#fff", 5], ["#000", 2]]) {
        pen.strokeStyle = colour;
        pen.lineWidth = thickness;
        pen.strokeRect(...box(this.cursor));
      }
    }
  }

  // An unknown board is edited from its last pattern, so that a click during a fault does not wipe that.
  present() {
    return this.wanted ?? this.lastKnown;
  }

  under(event) {
    const { rows, columns } = this.layout;
    const within = (share, count) => Math.max(0, Math.min(count - 1, Math.floor(share * count)));
    const box = this.canvas.getBoundingClientRect();
    return [within((event.clientY - box.top) / box.height, rows), within((event.clientX - box.left) / box.width, columns)];
  }

  press(event) {
    if (event.button) return;
    this.canvas.focus({ preventScroll: true, focusVisible: false }); // A finger's drag would not.
    this.moveTo(...this.under(event));
    if (!this.hand.ours()) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.brush = (this.present()[this.cursor] + 1) % this.levels;
    this.set([this.cursor], this.brush);
  }

  // Pointer events skip elements, so the whole line from the last one is painted.
  drag(event) {
    if (this.brush === null) return;
    const { columns } = this.layout;
    const [from, to] = [[Math.floor(this.cursor / columns), this.cursor % columns], this.under(event)];
    const count = Math.max(Math.abs(to[0] - from[0]), Math.abs(to[1] - from[1]));
    const along = (axis, step) => Math.round(from[axis] + ((to[axis] - from[axis]) * (step + 1)) / count);
    this.moveTo(...to);
    this.set(Array.from({ length: count }, (_, step) => along(0, step) * columns + along(1, step)), this.brush);
  }

  type(event) {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const { rows, columns } = this.layout;
    if (event.key in MOVES) {
      const [down, across] = MOVES[event.key];
      this.moveTo((Math.floor(this.cursor / columns) + down + rows) % rows, (this.cursor + across + columns) % columns);
    } else if (event.key === " " || event.key === "Enter") {
      this.set([this.cursor], (this.present()[this.cursor] + 1) % this.levels);
    } else if (/^\d$/.test(event.key) && Number(event.key) < this.levels) {
      this.set([this.cursor], Number(event.key));
    } else {
      return;
    }
    event.preventDefault();
    this.draw();
  }

  moveTo(row, column) {
    this.cursor = row * this.layout.columns + column;
    this.describe();
  }

  // Kept up to date only in control, or a screen reader would read out every probe.
  describe() {
    const { columns, stuck } = this.layout;
    const ours = this.hand.ours();
    const state = this.status?.states?.[this.cursor];
    const [, stuckIn] = stuck.find(([at]) => at === this.cursor) ?? [];
    let words = state === undefined ? "is not confirmed" : `${ours ? "is" : "was"} in state ${state}`;
    if (stuckIn !== undefined) words = `is stuck in state ${stuckIn}`;
    const place = `Row ${Math.floor(this.cursor / columns)}, column ${this.cursor % columns}`;
    this.hand.tell(`${place} ${words}.${ours ? "" : " Take control to change it."}`);
  }

  set(elements, state) {
    if (!this.hand.ours() || this.hand.busy() || !elements.length) return;
    this.wanted = [...this.present()];
    for (const at of elements.flatMap((one) => this.members[this.layout.groups[one]])) this.wanted[at] = state;
    this.draw();
    this.send();
  }

  // One push at a time. Edits made meanwhile go together in the next.
  async send() {
    if (this.sending) return;
    this.sending = true;
    while (this.wanted) {
      const sent = this.wanted;
      const answer = await this.hand.push(this.layout.name, sent);
      if (answer.error || this.wanted === sent) this.wanted = null;
    }
    this.sending = false;
    this.draw();
  }
}
