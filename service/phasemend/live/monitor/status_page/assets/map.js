// The map of the network, coloured by health or by ROTI. It fits the stations until the reader moves it.

import { $, count, html, say, svg, update } from "./dom.js";
import { HEALTH } from "./words.js";
import { BORDERS, LAND, STEPS_PER_DEG } from "./world.js";

// The classes of a station's ROTI, worst first: `LEVELS` of products/ionosphere.py.
const LEVELS = {
  severe: "severe, from 5 TECU/min",
  strong: "strong, from 3",
  moderate: "moderate, from 1",
  quiet: "quiet",
  unknown: "no ROTI",
};

const MARGIN_PX = 36;
const NARROWEST_FIT_DEG = 6;
const MOST_PX_PER_DEG = 20000;
const LABEL_PX = { letter: 7, height: 13 };
const MOST_LABELS = 30;

const view = { stations: [], chosen: null, colour: "health", moved: null };
const map = $("#map");
const wrapped = (degrees) => ((((degrees + 180) % 360) + 360) % 360) - 180;

// A plate carrée, narrowed so that shapes are true at the middle latitude.
function fitted(stations, width, height) {
  if (!stations.length) return { longitude: 0, latitude: 15, scale: width / 360, squeeze: 1 };
  const longitudes = stations.map((station) => station.longitude_deg).sort((a, b) => a - b);
  const gaps = longitudes.map((longitude, i) => (longitudes[i + 1] ?? longitudes[0] + 360) - longitude);
  const widest = Math.max(...gaps); // the map is cut there, so a network may lie across the date line
  const latitudes = stations.map((station) => station.latitude_deg);
  const [south, north] = [Math.min(...latitudes), Math.max(...latitudes)];
  const latitude = (south + north) / 2;
  const squeeze = Math.max(Math.cos((latitude * Math.PI) / 180), 0.3);
  const scale = Math.min(
    (width - 2 * MARGIN_PX) / Math.max((360 - widest) * squeeze, NARROWEST_FIT_DEG),
    (height - MARGIN_PX) / Math.max(north - south, NARROWEST_FIT_DEG),
  );
  return { longitude: wrapped(longitudes[gaps.indexOf(widest)] + widest / 2 + 180), latitude, scale, squeeze };
}

const placed = () => view.stations.filter((station) => station.latitude_deg !== null);
const camera = () => view.moved ?? fitted(placed(), map.clientWidth, map.clientHeight);
const byHealth = () => view.colour === "health";
const shade = (station) => (byHealth() ? station.health : (station.roti_level ?? "unknown"));

function dot(station, [x, y], radius) {
  const roti = station.roti_tecu_min === null ? [] : [`ROTI ${station.roti_tecu_min.toFixed(2)} TECU/min`];
  const classes = `${shade(station)}${station.station === view.chosen ? " chosen" : ""}`;
  return svg(
    "circle",
    { class: classes, cx: x.toFixed(1), cy: y.toFixed(1), r: radius, "data-station": station.station },
    svg("title", {}, [`${station.station}: ${station.health}`, ...station.causes, ...roti].join("\n")),
  );
}

// Each name goes beside its dot, unless it would cover another name.
function labels(points, width) {
  const taken = [];
  return points.flatMap(([station, [x, y]]) => {
    const length = LABEL_PX.letter * station.station.length;
    const left = x + 10 + length > width ? x - 10 - length : x + 10;
    const covers = (other) => Math.abs(other.y - y) < LABEL_PX.height && left < other.right && other.left < left + length;
    if (taken.some(covers)) return [];
    taken.push({ y, left, right: left + length });
    const side = left > x ? { x: x + 10 } : { x: x - 10, "text-anchor": "end" };
    return [svg("text", { y, ...side }, station.station)];
  });
}

function draw() {
  const [width, height] = [map.clientWidth, map.clientHeight];
  const { longitude, latitude, scale, squeeze } = camera();
  const size = `${(scale * squeeze) / STEPS_PER_DEG} ${scale / STEPS_PER_DEG}`;
  const origin = `${width / 2 - longitude * scale * squeeze} ${height / 2 + latitude * scale}`;
  $("#world").setAttribute("transform", `translate(${origin}) scale(${size})`);

  const terms = byHealth() ? HEALTH : LEVELS;
  const order = Object.keys(terms);
  const points = placed()
    .sort((a, b) => order.indexOf(shade(b)) - order.indexOf(shade(a))) // the worst on top
    .map((station) => [
      station,
      [width / 2 + wrapped(station.longitude_deg - longitude) * scale * squeeze, height / 2 - (station.latitude_deg - latitude) * scale],
    ])
    .filter(([, [x, y]]) => x > 0 && x < width && y > 0 && y < height);
  const few = points.length <= MOST_LABELS;
  const chosen = points.filter(([station]) => station.station === view.chosen);
  const others = points.filter(([station]) => station.station !== view.chosen);
  update($("#dots"), ...[...others, ...chosen].map(([station, point]) => dot(station, point, few ? 6 : 4)));
  update($("#labels"), ...labels([...chosen, ...(few ? others.reverse() : [])], width));

  const shown = byHealth() ? order.filter((term) => placed().some((station) => shade(station) === term)) : order;
  const key = (term) => html("span", { class: `key ${term}`, title: terms[term] }, byHealth() ? term : terms[term]);
  update($("#map-legend"), ...shown.toReversed().map(key));
  const missing = view.stations.length - placed().length;
  say("#unmapped", missing > 0 && `Not on the map, for want of a position: ${count(missing)} of ${count(view.stations.length)}.`);
  $("#fit").disabled = !view.moved;
}

export function showOnMap(stations, chosen) {
  Object.assign(view, { stations, chosen });
  draw();
}

function move(factor, rightPx = 0, downPx = 0) {
  const { longitude, latitude, scale, squeeze } = camera();
  view.moved = {
    longitude: wrapped(longitude + rightPx / scale / squeeze),
    latitude: Math.max(-90, Math.min(90, latitude - downPx / scale)),
    scale: Math.max(map.clientHeight / 360, Math.min(scale * factor, MOST_PX_PER_DEG)),
    squeeze,
  };
  draw();
}

for (const turn of [-360, 0, 360]) {
  const transform = `translate(${turn * STEPS_PER_DEG})`;
  $("#world").append(svg("path", { class: "land", d: LAND, transform }), svg("path", { class: "borders", d: BORDERS, transform }));
}

let drag = null;
map.addEventListener("pointerdown", ({ clientX: x, clientY: y }) => (drag = { x, y, moved: false }));
map.addEventListener("pointermove", ({ clientX: x, clientY: y, buttons }) => {
  if (!drag || !buttons || (!drag.moved && Math.hypot(x - drag.x, y - drag.y) < 5)) return;
  move(1, drag.x - x, drag.y - y);
  drag = { x, y, moved: true };
});
map.addEventListener("click", ({ target }) => {
  const { station } = target.dataset;
  if (station !== undefined && !drag?.moved) location.hash = new URLSearchParams({ station });
});
map.addEventListener("dblclick", ({ clientX, clientY }) => {
  const box = map.getBoundingClientRect();
  move(2, (clientX - box.x - box.width / 2) / 2, (clientY - box.y - box.height / 2) / 2);
});
$("#zoom-in").addEventListener("click", () => move(2));
$("#zoom-out").addEventListener("click", () => move(0.5));
$("#fit").addEventListener("click", () => {
  view.moved = null;
  draw();
});
$("#colours").addEventListener("click", ({ target }) => {
  if (!target.value) return;
  view.colour = target.value;
  for (const button of $("#colours").children) button.setAttribute("aria-pressed", button === target);
  draw();
});
new ResizeObserver(draw).observe(map.parentElement);
