// The level, the band, the beam and a profile's states.

import { ALARM, SERIES, blank, fill, ink, line, ramp, stateColour, stripes } from "./paint.js";

export const HISTORY_S = 120;
export const HELD = "#3c8fd038";
const MARGIN = { left: 52, right: 14, top: 8, bottom: 34 };
const ROUNDING = 1e-6;
const GRID = "#8a929c40";

function ticks(low, high) {
  const rough = (high - low) / 6;
  const step = [1, 2, 3, 5, 10].map((size) => size * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.ceil(low / step - ROUNDING);
  return Array.from({ length: Math.floor(high / step + ROUNDING) - first + 1 }, (_, at) => Number(((first + at) * step).toPrecision(9)));
}

// `labels` name the two axes. `behind(plot)` draws under the grid.
function axes(canvas, across, up, labels, behind = () => {}) {
  const { pen, width, height } = blank(canvas);
  const box = [MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const x = (value) => box[0] + (box[2] * (value - across[0])) / (across[1] - across[0]);
  const y = (value) => box[1] + (box[3] * (up[1] - value)) / (up[1] - up[0]);
  const plot = { pen, box, x, y };
  const filled = behind(plot);
  pen.fillStyle = ink();
  for (const value of ticks(...across)) pen.fillText(value, x(value), box[1] + box[3] + 11);
  pen.fillText(labels[0], box[0] + box[2] / 2, height - 7);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(labels[1], -box[1] - box[3] / 2, 8);
  pen.restore();
  pen.textAlign = "right";
  for (const value of ticks(...up)) {
    if (!filled) line(pen, GRID, [[box[0], y(value)], [box[0] + box[2], y(value)]]);
    pen.fillText(value, box[0] - 5, y(value));
  }
  return plot;
}

function span(levels) {
  const known = levels.filter((level) => level !== null);
  const high = known.reduce((a, b) => Math.max(a, b), known[0] ?? 0);
  const low = Math.max(known.reduce((a, b) => Math.min(a, b), high), high - 100);
  return [5 * Math.floor(low / 5 - 0.2), 5 * Math.ceil(high / 5 + 0.2)];
}

export function drawLevel(canvas, points) {
  const now = points.at(-1)?.time ?? 0;
  const shown = Math.min(HISTORY_S, 30 * Math.ceil((now - (points[0]?.time ?? now) + 1) / 30));
  const up = span(points.flatMap((point) => point.levels));
  const { pen, x, y } = axes(canvas, [-shown, 0], up, ["time (s)", "level (dB)"], ({ pen, box, x }) => {
    for (const mark of ["held", "fault"]) {
      for (let first = 0, last = 0; first < points.length; first = last + 1) {
        for (last = first; points[last + 1]?.[mark] === points[first][mark]; ) last += 1;
        if (!points[first][mark]) continue;
        const left = x(points[Math.max(0, first - 1)].time - now);
        const size = [left, box[1], Math.max(3, x(points[last].time - now) - left), box[3]];
        if (mark === "held") fill(pen, HELD, ...size);
        else stripes(pen, ALARM, ...size, 6);
      }
    }
  });
  const count = Math.max(0, ...points.map((point) => point.levels.length));
  for (let receiver = 0; receiver < count; receiver += 1) {
    const place = ({ time, levels }) => (levels[receiver] == null ? null : [x(time - now), y(Math.max(up[0], levels[receiver]))]);
    line(pen, SERIES[receiver % SERIES.length], points.map(place), 2);
  }
}

// A curve for each receiver, or null: its newest CSI with readings, and otherwise the prediction.
export function bandCurves(status) {
  const readings = status?.readings;
  if (readings) return (readings.receivers?.length ? readings.receivers : [readings]).map(({ band }) => band ?? null);
  const band = status?.channel?.band;
  return band?.power_db.map((levels) => ({ ...band, power_db: levels })) ?? [];
}

export function drawBand(canvas, curves) {
  const known = curves.filter(Boolean);
  const [band] = known;
  const places = (curve) => curve.frequencies_hz?.map((frequency) => frequency / 1e9) ?? curve.indices;
  const all = known.flatMap(places);
  const [across, up] = [[Math.min(...all), Math.max(...all)], span(known.flatMap((curve) => curve.power_db))];
  if (across[0] === across[1]) return;
  const { pen, x, y } = axes(canvas, across, up, [band.frequencies_hz ? "frequency (GHz)" : "subcarrier number", "power (dB)"]);
  curves.forEach((curve, receiver) => {
    const points = curve && places(curve).map((place, at) => [x(place), y(Math.max(up[0], curve.power_db[at]))]);
    line(pen, SERIES[receiver % SERIES.length], points ?? [], 2);
  });
}

function drawRing(pen, x, y) {
  const points = Array.from({ length: 33 }, (_, at) => [x + 9 * Math.cos((at * Math.PI) / 16), y + 9 * Math.sin((at * Math.PI) / 16)]);
  line(pen, "#000", points, 4);
  line(pen, "#fff", points, 2);
}

const picture = document.createElement("canvas");
const SHADES = Array.from({ length: 256 }, (_, shade) => [...ramp(shade / 255), 255]);

// `direction` is the receiver's [azimuth, elevation], if it has been learned.
export function drawBeam(canvas, beam, direction) {
  const { pen, x, y } = axes(canvas, [-90, 90], [-90, 90], ["azimuth (degrees)", "elevation (degrees)"], ({ pen, box }) => {
    if (!beam) {
      stripes(pen, ALARM, ...box);
      return true;
    }
    const [shades, image] = [atob(beam.shades), new ImageData(beam.side, beam.side)];
    for (let at = 0; at < shades.length; at += 1) image.data.set(SHADES[shades.charCodeAt(at)], 4 * at);
    if (picture.width !== beam.side) picture.width = picture.height = beam.side;
    picture.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(picture, 0.5, 0.5, beam.side - 1, beam.side - 1, ...box);
    return true;
  });
  if (beam?.target) drawRing(pen, x(beam.target.azimuth_deg), y(beam.target.elevation_deg));
  if (direction) drawCross(pen, x(direction[0]), y(direction[1]));
}

// A cross in black and white, which shows on any shade of the beam.
export function drawCross(pen, x, y, arm = 7) {
  const points = [[x - arm, y], [x + arm, y], null, [x, y - arm], [x, y + arm]];
  line(pen, "#000", points, 5);
  line(pen, "#fff", points, 2);
}

// The azimuth and elevation under a click on the beam, or null outside the map.
export function beamAngles(canvas, event) {
  const across = (event.offsetX - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right);
  const down = (event.offsetY - MARGIN.top) / (canvas.clientHeight - MARGIN.top - MARGIN.bottom);
  const angles = [Math.round(180 * across - 90), Math.round(90 - 180 * down)];
  return angles.every((angle) => Math.abs(angle) <= 90) ? angles : null;
}

export function drawStates(canvas, { coefficients, hull }) {
  const { pen, width, height } = blank(canvas);
  const radius = (Math.min(width, height) / 2 - 20) / Math.max(1, ...coefficients.map((w) => Math.hypot(...w)));
  const place = ([re, im]) => [width / 2 + radius * re, height / 2 - radius * im];
  const circle = Array.from({ length: 65 }, (_, at) => [Math.cos((at * Math.PI) / 32), Math.sin((at * Math.PI) / 32)]);
  line(pen, "#8a929c80", [...circle.map(place), null, place([-1, 0]), place([1, 0]), null, place([0, -1]), place([0, 1])]);
  line(pen, SERIES[0], [...hull, hull[0]].map((state) => place(coefficients[state])), 2);
  coefficients.forEach((w, state) => {
    const [x, y] = place(w);
    pen.beginPath();
    pen.arc(x, y, hull.includes(state) ? 6 : 3, 0, 2 * Math.PI);
    pen.fillStyle = stateColour(state, coefficients.length);
    pen.strokeStyle = ink();
    pen.lineWidth = 1;
    pen.fill();
    pen.stroke();
  });
  pen.fillStyle = ink();
  const labelled = [];
  [...coefficients.entries()].reverse().forEach(([state, w]) => { // Of dots that overlap, the one on top is named.
    const [x, y] = place(w);
    const angle = Math.atan2(w[1], w[0]);
    const label = [x + 14 * Math.cos(angle), y - 14 * Math.sin(angle)];
    if (labelled.some((other) => Math.hypot(other[0] - label[0], other[1] - label[1]) < 14)) return;
    labelled.push(label);
    pen.fillText(state, ...label);
  });
}
