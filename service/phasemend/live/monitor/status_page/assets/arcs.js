// One row per satellite: its arcs as bars, with a symbol wherever something happened.

import { $, clock, duration, html, say, svg, update } from "./dom.js";
import { describe } from "./sky.js";

// The marks of satellite_marks.py.
const [SEEN, CHECKED, REPAIRED, FLAGGED, STARTED, OUTLIER] = [1, 2, 4, 8, 16, 32];

// A column shows the first of these that applies, so that nothing hides a flag. Shapes differ as well as colours.
const SYMBOLS = [
  { mark: FLAGGED, kind: "flagged", text: "flagged", d: "M0-6.5L6.5 5H-6.5Z" },
  { mark: REPAIRED, kind: "repaired", text: "repaired", d: "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0" },
  { mark: OUTLIER, kind: "code_outlier", text: "code outlier", d: "M0-5.5L5.5 0L0 5.5L-5.5 0Z" },
  { mark: STARTED, kind: "started", text: "new arc", d: "M-1.5-5.5h3v11h-3Z" },
];
const [LEFT, RIGHT, ROW, AXIS] = [34, 34, 15, 22];
const TICKS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600];
const TICK_SPACING = 80;
const FEWEST_COLUMNS = 20;

// [first column, one past the last, checked] for each unbroken stretch.
function stretches(marks) {
  const found = [];
  marks.forEach((mark, column) => {
    if (!(mark & SEEN)) return;
    const last = found.at(-1);
    const checked = Boolean(mark & CHECKED);
    if (last?.[1] === column && last[2] === checked) last[1]++;
    else found.push([column, column + 1, checked]);
  });
  return found;
}

function row(satellite, index, { x, width, timeOf }) {
  const name = satellite.satellite;
  const bars = stretches(satellite.marks).map(([from, to, checked]) =>
    svg("rect", {
      class: checked ? "bar" : "bar unchecked",
      x: x(from),
      width: x(to) - x(from),
      y: checked ? -3 : -1,
      height: checked ? 6 : 2,
    }),
  );
  const symbols = satellite.marks.flatMap((mark, column) => {
    const present = SYMBOLS.filter((symbol) => mark & symbol.mark);
    if (!present.length) return [];
    const { kind, d } = present[0];
    const title = svg("title", {}, `${name} ${timeOf(column)}: ${present.map(({ text }) => text).join(", ")}`);
    return [svg("path", { class: `symbol ${kind}`, d, transform: `translate(${x(column + 0.5)})` }, title)];
  });
  const elevation = satellite.tracked && satellite.elevation_deg !== null ? `${Math.round(satellite.elevation_deg)}°` : "";
  return svg(
    "g",
    { class: `row system-${name[0]}`, transform: `translate(0 ${(index + 0.5) * ROW})`, "data-satellite": name },
    svg("title", {}, describe(satellite)),
    svg("rect", { class: "band", y: -ROW / 2, width, height: ROW }),
    svg("text", { class: satellite.tracked ? "label" : "label gone" }, name),
    svg("text", { class: "elevation", x: width }, elevation),
    ...bars,
    ...symbols,
  );
}

export function drawArcs({ satellites, column_s: columnS, span_s: spanS, last_epoch: lastEpoch }) {
  const chart = $("#arcs");
  if (!satellites.length) {
    chart.setAttribute("height", 0);
    update(chart);
    return say("#arcs-note", "No observations yet.");
  }
  const width = chart.getBoundingClientRect().width;
  const height = satellites.length * ROW;
  const startS = lastEpoch.gps_seconds - spanS;
  const columns = Math.max(satellites[0].marks.length, FEWEST_COLUMNS);
  const columnWidth = Math.max(width - LEFT - RIGHT, 1) / columns;
  const x = (column) => Math.round(LEFT + column * columnWidth);
  const edge = (column) => clock(startS + column * columnS);
  const timeOf = (column) => (columnS > 1 ? `${edge(column)}–${edge(column + 1)}` : edge(column));

  const tickS = TICKS_S.find((step) => (step / columnS) * columnWidth >= TICK_SPACING) ?? TICKS_S.at(-1);
  const ticks = [];
  for (let timeS = Math.ceil(startS / tickS) * tickS; timeS < startS + columns * columnS; timeS += tickS) {
    const at = x((timeS - startS + 0.5) / columnS);
    const label = clock(timeS).slice(0, tickS < 60 ? 8 : 5);
    ticks.push(svg("path", { d: `M${at + 0.5} 0V${height + 3}` }), svg("text", { x: at, y: height + 13 }, label));
  }
  chart.setAttribute("height", height + AXIS);
  const rows = satellites.map((satellite, index) => row(satellite, index, { x, width, timeOf }));
  update(chart, svg("g", { class: "grid" }, ...ticks), ...rows);
  say("#arcs-note", `The last ${duration(spanS)} of data, in GPS time and steps of ${columnS} s.`);
}

const key = (text, shape) => html("span", {}, svg("svg", { viewBox: "-7 -7 14 14", width: 14, height: 14 }, shape), text);
$("#arcs-legend").append(
  ...SYMBOLS.map(({ kind, text, d }) => key(text, svg("path", { class: `symbol ${kind}`, d }))),
  key("unchecked", svg("rect", { class: "bar unchecked", x: -7, y: -1, width: 14, height: 2 })),
);
