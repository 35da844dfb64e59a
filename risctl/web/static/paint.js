// Colours, and what every drawing needs. Text from the daemon only ever goes into textContent or onto a canvas.

// Stops of cividis (Nuñez, Anderton and Renslow, 2018), and Okabe and Ito's palette: both suit colour-blind eyes.
const RAMP = [[0, 34, 78], [53, 69, 108], [102, 105, 112], [148, 142, 119], [200, 184, 102], [254, 232, 56]];
export const SERIES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#888888"];
export const ALARM = "#d55e00";

// The colour of a plot's words, which follows the system's dark mode. All other colours here suit both modes.
export const ink = () => getComputedStyle(document.documentElement).getPropertyValue("--ink");

export function ramp(share) {
  const at = share * (RAMP.length - 1);
  const low = Math.min(Math.floor(at), RAMP.length - 2);
  return RAMP[low].map((value, part) => Math.round(value + (at - low) * (RAMP[low + 1][part] - value)));
}

export function stateColour(state, levels) {
  return `rgb(${ramp(levels > 1 ? state / (levels - 1) : 0)})`;
}

export function element(tag, text = "", parent = null) {
  const made = document.createElement(tag);
  made.textContent = text;
  parent?.append(made);
  return made;
}

// Leaves an equal text alone, so that a selection survives and a screen reader stays quiet.
export function write(target, text, bad = false) {
  if (target.textContent !== text) target.textContent = text;
  target.classList.toggle("bad", bad);
}

// A cleared context in CSS pixels, sharp on any screen.
export function blank(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const scale = window.devicePixelRatio;
  const size = [Math.round(width * scale), Math.round(height * scale)];
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export function fill(pen, colour, ...box) {
  pen.fillStyle = colour;
  pen.fillRect(...box);
}

export function line(pen, colour, points, thickness = 1) {
  pen.strokeStyle = colour;
  pen.lineWidth = thickness;
  pen.beginPath();
  points.forEach((point, at) => point && pen[at && points[at - 1] ? "lineTo" : "moveTo"](...point));
  pen.stroke();
}

// No state is ever drawn with stripes.
export function stripes(pen, colour, x, y, width, height, step = 10) {
  pen.save();
  pen.beginPath();
  pen.rect(x, y, width, height);
  pen.clip();
  pen.clearRect(x, y, width, height);
  for (let at = x - (x % step) - height; at < x + width; at += step) {
    line(pen, colour, [[at, y + height], [at + height, y]], 1.5);
  }
  pen.restore();
}

// `entries` are [words, function that draws a 14-pixel square, if any].
export function showKey(list, entries) {
  const words = JSON.stringify(entries.map(([text]) => text));
  if (list.dataset.words === words) return;
  list.dataset.words = words;
  list.replaceChildren();
  for (const [text, draw] of entries) {
    const item = element("li", "", list);
    draw?.(blank(element("canvas", "", item), 14, 14).pen);
    item.append(text);
  }
}
