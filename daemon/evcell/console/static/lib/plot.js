// A time plot on a canvas. Each series is a band from `min` to `max`, and null is a gap.

import { h, setText, view } from "./dom.js";
import { clock, number, quantity } from "./format.js";

const MARGIN = { left: 50, right: 12, top: 8, bottom: 20 };
const LABEL_GAP_PX = 6;
const DASHES = [[], [6, 3], [2, 3], [9, 3, 2, 3]]; // so that colour is not the only difference
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600];
const SHORTEST_DRAG_PX = 8;

/**
 * Give `{element, draw(data), destroy()}`. The height is the CSS variable `--plot-height`.
 *
 * `data` is `{time_s, series: [{title, min, max}], from_s?, to_s?}`, and `max` may be left out.
 * `onzoom(from_s, to_s)` hears a drag, and a double click as (null, null). `leastSpan` keeps the
 * noise on a steady signal from filling the plot.
 */
export function timePlot({ title, unit = "", formatTime = clock, onzoom, leastSpan = 0 }) {
  const canvas = h("canvas", { role: "img", "aria-label": `Plot of ${title}` });
  const legend = h("span", { class: "plot-legend" });
  const cursorTime = h("span", { class: "muted" });
  const heading = h("strong", {}, title, unit && h("span", { class: "muted" }, ` ${unit}`));
  const caption = h("figcaption", {}, heading, cursorTime, legend);
  const element = h("figure", { class: "plot" }, caption, h("div", { class: "plot-area" }, canvas));
  const showLegend = view(
    legend,
    (entries) =>
      entries.map((text, i) => text && h("span", { class: `series-${i % DASHES.length}` }, text)),
  );
  let data = { time_s: [], series: [] };
  let frame = null;
  let cursorX = null;
  let dragX = null;

  function paint() {
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width || !height) return;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    const colour = (name) => style.getPropertyValue(`--${name}`);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `11px ${style.fontFamily}`;
    frame = frameFor(pen, data, width, height, leastSpan);
    drawAxes(pen, frame, colour, formatTime);
    pen.beginPath();
    pen.rect(frame.left, 0, frame.right - frame.left, height);
    pen.clip();
    data.series.forEach((series, i) => {
      pen.strokeStyle = pen.fillStyle = colour(`series-${i % DASHES.length}`);
      pen.setLineDash(DASHES[i % DASHES.length]);
      drawSeries(pen, frame, data.time_s, series);
    });
    if (cursorX !== null) {
      pen.fillStyle = colour("muted");
      pen.globalAlpha = dragX === null ? 1 : 0.25;
      pen.fillRect(cursorX, frame.top, (dragX ?? cursorX) - cursorX || 1, frame.bottom - frame.top);
    }
    readOut(cursorX === null ? -1 : nearest(data.time_s, frame.timeAt(cursorX)));
  }

  function readOut(index) {
    setText(cursorTime, index < 0 ? "" : formatTime(data.time_s[index]));
    showLegend(
      data.series.map(({ title: name, min, max = min }) => {
        if (index < 0) return name;
        const low = min[index] === max[index] ? "" : `${number(min[index])} to `;
        return `${name} ${low}${quantity(max[index], unit)}`;
      }),
    );
  }

  function point(x) {
    cursorX = x;
    if (x === null) dragX = null;
    paint();
  }

  canvas.onpointermove = (event) => point(event.offsetX);
  canvas.onpointerleave = () => point(null);
  canvas.onpointerdown = (event) => {
    if (onzoom) dragX = event.offsetX;
    point(event.offsetX);
  };
  canvas.onpointerup = ({ offsetX }) => {
    const ends = [dragX ?? offsetX, offsetX].sort((a, b) => a - b);
    dragX = null;
    if (ends[1] - ends[0] >= SHORTEST_DRAG_PX) onzoom(...ends.map(frame.timeAt));
  };
  canvas.ondblclick = () => onzoom?.(null, null);
  const observer = new ResizeObserver(paint);
  observer.observe(canvas);

  return {
    element,
    draw(next) {
      data = next;
      paint();
    },
    destroy: () => observer.disconnect(),
  };
}

function frameFor(pen, data, width, height, leastSpan) {
  const { top } = MARGIN;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const from_s = data.from_s ?? data.time_s[0] ?? 0;
  const span_s = (data.to_s ?? data.time_s.at(-1) ?? 0) - from_s || 1;
  let [low, high] = extent(data.series);
  const span = Math.max(high - low, leastSpan) || Math.abs(high) / 10 || 1;
  const padding = (span - (high - low)) / 2;
  low = low >= 0 ? Math.max(low - padding, 0) : low - padding;
  high = low + span;
  const step = roundStep(span / Math.max((bottom - top) / 40, 2));
  const slack = 0.03; // of a step, so that noise about a round value adds no empty band
  [low, high] = [Math.floor(low / step + slack) * step, Math.ceil(high / step - slack) * step];
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 9);
  // A label that lost its sign or its first digit would be another number.
  const widths = [low, high].map((value) => pen.measureText(number(value, digits)).width);
  const left = Math.max(MARGIN.left, Math.ceil(Math.max(...widths)) + LABEL_GAP_PX + 1);
  return {
    left,
    right,
    top,
    bottom,
    from_s,
    span_s,
    low,
    high,
    step,
    digits,
    x: (time_s) => left + ((time_s - from_s) / span_s) * (right - left),
    y: (value) => bottom - ((value - low) / (high - low)) * (bottom - top),
    timeAt: (x) => from_s + Math.min(Math.max((x - left) / (right - left), 0), 1) * span_s,
  };
}

function extent(series) {
  let [low, high] = [Infinity, -Infinity];
  for (const { min, max = min } of series) {
    for (const value of min) if (value !== null && value < low) low = value;
    for (const value of max) if (value !== null && value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 0];
}

/** The next of 1, 2, 5, 10 and so on. */
function roundStep(least) {
  const decade = 10 ** Math.floor(Math.log10(least));
  return decade * ([1, 2, 5].find((each) => each * decade >= least) ?? 10);
}

function drawAxes(pen, frame, colour, formatTime) {
  const { left, right, top, bottom, from_s, span_s, low, high, step, digits } = frame;
  const mark = (line, label, x, y) => {
    pen.fillStyle = colour("grid");
    pen.fillRect(...line.map(Math.round));
    pen.fillStyle = colour("muted");
    pen.fillText(label, x, y);
  };
  pen.textAlign = "right";
  for (let i = 0; i <= Math.round((high - low) / step); i++) {
    const y = frame.y(low + i * step);
    mark([left, y, right - left, 1], number(low + i * step, digits), left - LABEL_GAP_PX, y + 4);
  }
  const least_s = span_s / Math.max((right - left) / 72, 1);
  const step_s = TIME_STEPS_S.find((each) => each >= least_s) ?? 3600 * roundStep(least_s / 3600);
  pen.textAlign = "center";
  for (
    let time_s = Math.ceil(from_s / step_s) * step_s;
    time_s <= from_s + span_s;
    time_s += step_s
  ) {
    const x = frame.x(time_s);
    mark([x, top, 1, bottom - top], x < right - 14 ? formatTime(time_s) : "", x, bottom + 15);
  }
}

function drawSeries(pen, frame, times_s, { min, max = min }) {
  pen.lineWidth = 1.5;
  pen.lineJoin = "round";
  for (const [first, last] of stretches(min)) {
    const outline = new Path2D();
    const trace = (values, i) => outline.lineTo(frame.x(times_s[i]), frame.y(values[i]));
    for (let i = first; i <= last; i++) trace(max, i);
    if (first === last) pen.fillRect(frame.x(times_s[first]) - 1, frame.y(max[first]) - 1, 2, 2);
    if (max !== min) {
      // The lower edge is stroked only where it differs, or it would fill in the dashes.
      const wide = min.some((low, i) =>
        i >= first && i <= last && frame.y(low) - frame.y(max[i]) > 2
      );
      if (wide) {
        for (let i = last; i >= first; i--) trace(min, i);
        pen.globalAlpha = 0.35;
        pen.fill(outline);
        pen.globalAlpha = 1;
      }
    }
    pen.stroke(outline);
  }
}

/** The first and last index of each stretch between gaps. */
function* stretches(values) {
  let first = 0;
  for (let i = 0; i <= values.length; i++) {
    if (Number.isFinite(values[i])) continue;
    if (i > first) yield [first, i - 1];
    first = i + 1;
  }
}

function nearest(times_s, time_s) {
  const after = times_s.findIndex((each) => each >= time_s);
  if (after < 0) return times_s.length - 1;
  return after > 0 && time_s - times_s[after - 1] < times_s[after] - time_s ? after - 1 : after;
}
