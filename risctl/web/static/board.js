// One board: its picture, and edits by pointer and keyboard.

import { ALARM, blank, element, fill, line, stateColour, stripes, write } from "./paint.js";

const MOVES = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };
const UNCONFIRMED = "#8a929c";
const MAX_PLAIN_LEVELS = 4; // The eye cannot tell more shades apart.
const NEXT_DIGIT_MS = 1000;
const STROKE_STEP_PX = 0.5;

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

export function drawDead(pen, ...box) {
  fill(pen, "#fff", ...box);
  drawStuck(pen, ...box);
}

export class Board {
  // `box` is its place within `parent`, and `verdict` gets its state in words.
  // `hand` has `ours()`, `boards()`, `tell(text)`, `edit(board, changes)`, and `pending(board)` for those not confirmed.
  constructor(layout, box, parent, verdict, hand) {
    this.layout = layout;
    this.levels = layout.coefficients.length;
    this.verdict = verdict;
    this.hand = hand;
    this.status = null;
    this.lastKnown = layout.groups.map(() => 0);
    this.cursor = 0;
    this.stroke = null; // The state that a drag paints, and where the pointer last was.
    this.typed = null;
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
    this.canvas.setAttribute("aria-label", `Board ${layout.name}. Arrows move; space or a number sets the state.`);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => this.drag(event);
    this.canvas.onlostpointercapture = () => (this.stroke = null);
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
    if (!this.hand.ours()) this.stroke = null;
    this.draw();
  }

  draw() {
    const { status } = this;
    const pending = this.hand.pending(this);
    const kind = status?.states ? "confirmed" : status?.unconfirmed_states ? "sent, not confirmed" : "unknown";
    const more = status && status.link !== "up" ? ", link down" : pending.size ? ", with a change on its way" : "";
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
    pending.forEach((state, at) => {
      if (state !== (states ?? sent)?.[at]) drawUnconfirmed(pen, colours[state], ...box(at));
    });
    for (const [at, state] of stuck) {
      if (states && state !== null) fill(pen, colours[state], ...box(at)); // Whatever the board was told, and confirmed.
      (state === null ? drawDead : drawStuck)(pen, ...box(at));
    }
    if (this.hand.ours() && document.activeElement === this.canvas) this.describe();
    if (this.canvas.matches(":focus-visible")) {
      const [x, y, wide, tall] = box(this.cursor);
      for (const [colour, out] of [["#fff", 1], ["#000", 3], ["#fff", 5]]) { // Around the element, which may be tiny.
        pen.strokeStyle = colour;
        pen.lineWidth = 2;
        pen.strokeRect(x - out, y - out, wide + 2 * out, tall + 2 * out);
      }
    }
  }

  // An unknown board is edited from its last pattern, so that a click during a fault does not wipe that.
  edited(changes) {
    return { board: this.layout.name, states: this.lastKnown.map((state, at) => changes.get(at) ?? state) };
  }

  nextState() {
    return ((this.hand.pending(this).get(this.cursor) ?? this.lastKnown[this.cursor]) + 1) % this.levels;
  }

  // The elements under those of the window's points that lie on this board.
  under(points) {
    const { rows, columns } = this.layout;
    const { left, top, width, height } = this.canvas.getBoundingClientRect();
    const cells = points.map(([x, y]) => [Math.floor((rows * (y - top)) / height), Math.floor((columns * (x - left)) / width)]);
    const inside = cells.filter(([row, column]) => row >= 0 && row < rows && column >= 0 && column < columns);
    return inside.map(([row, column]) => row * columns + column);
  }

  press(event) {
    const point = [event.clientX, event.clientY];
    const [at] = this.under([point]);
    if (event.button || at === undefined) return;
    this.canvas.focus({ preventScroll: true, focusVisible: false }); // A finger's drag would not.
    this.moveTo(at);
    if (!this.hand.ours()) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.stroke = { state: this.nextState(), point };
    this.set([at], this.stroke.state);
  }

  // Pointer events skip elements, so the whole line from the last one is painted, on each board that it crosses.
  drag(event) {
    if (!this.stroke) return;
    const [from, to] = [this.stroke.point, [event.clientX, event.clientY]];
    const count = Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / STROKE_STEP_PX);
    const points = Array.from({ length: count }, (_, step) => from.map((start, axis) => start + ((to[axis] - start) * (step + 1)) / count));
    this.stroke.point = to;
    for (const board of this.hand.boards()) {
      const elements = board.under(points).filter((at) => board !== this || at !== this.cursor);
      if (board === this && elements.length) this.moveTo(elements.at(-1));
      board.set(elements, Math.min(this.stroke.state, board.levels - 1));
    }
  }

  // Digits in quick succession make one number, as long as that is a state.
  typeDigit(digit, time) {
    const longer = time - this.typed?.time < NEXT_DIGIT_MS ? 10 * this.typed.state + digit : digit;
    this.typed = { state: longer < this.levels ? longer : digit, time };
    if (this.typed.state < this.levels) this.set([this.cursor], this.typed.state);
  }

  type(event) {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const { rows, columns } = this.layout;
    if (event.key in MOVES) {
      const [down, across] = MOVES[event.key];
      this.moveTo(((Math.floor(this.cursor / columns) + down + rows) % rows) * columns + ((this.cursor + across + columns) % columns));
    } else if (event.key === " " || event.key === "Enter") {
      this.set([this.cursor], this.nextState());
    } else if (/^\d$/.test(event.key)) {
      this.typeDigit(Number(event.key), event.timeStamp);
    } else {
      return;
    }
    event.preventDefault();
    this.draw();
  }

  moveTo(at) {
    this.cursor = at;
    this.typed = null;
    this.describe();
  }

  // Kept up to date only in control, or a screen reader would read out every probe.
  describe() {
    const { columns, stuck } = this.layout;
    const ours = this.hand.ours();
    const state = this.status?.states?.[this.cursor];
    const [, stuckIn] = stuck.find(([at]) => at === this.cursor) ?? [];
    let words = state === undefined ? "is not confirmed" : `${ours ? "is" : "was"} in state ${state}`;
    if (stuckIn !== undefined) words = stuckIn === null ? "is dead" : `is stuck in state ${stuckIn}`;
    const place = `Row ${Math.floor(this.cursor / columns)}, column ${this.cursor % columns}`;
    this.hand.tell(`${place} ${words}.${ours ? "" : " Take control to change it."}`);
  }

  set(elements, state) {
    if (!this.hand.ours() || !elements.length) return;
    const groups = [...new Set(elements.map((at) => this.layout.groups[at]))];
    this.hand.edit(this, new Map(groups.flatMap((group) => this.members[group]).map((at) => [at, state])));
    this.draw();
  }
}
