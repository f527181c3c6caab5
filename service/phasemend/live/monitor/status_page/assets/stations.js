// The list of stations: search, filters by health and by cause, sorting and pages.

import { $, count, delay, duration, html, percent, some, update } from "./dom.js";
import { showOnMap } from "./map.js";
import { HEALTH } from "./words.js";

const PAGE_ROWS = 100;
const SHARED_CAUSES = 4;
const RANK = Object.fromEntries(Object.keys(HEALTH).map((health, i) => [health, i]));
const byName = new Intl.Collator("en", { numeric: true }).compare;

const view = { stations: [], chosen: null, health: null, cause: null, sort: "health", direction: 1, page: 0 };

export const badge = (health) => html("span", { class: `badge ${health}`, title: HEALTH[health] }, health);

function compare(a, b) {
  const missing = view.sort === "age_s" ? Number.MAX_VALUE : view.direction * Number.MAX_VALUE;
  const value = (row) => (view.sort === "health" ? RANK[row.health] : (row[view.sort] ?? missing));
  const order = view.sort === "station" ? byName(a.station, b.station) : value(a) - value(b);
  return view.direction * order || byName(a.station, b.station);
}

// Its figures, and under them why it is not ok.
function row(station) {
  const link = html("a", { href: `#${new URLSearchParams({ station: station.station })}` }, station.station);
  const cell = (text, more = "") => html("td", { class: `number ${more}` }, text);
  const figures = html(
    "tr",
    {},
    html("th", { scope: "row" }, link),
    html("td", {}, badge(station.health)),
    cell(duration(station.age_s), "extra"),
    cell(delay(station.latency_s), "extra"),
    cell(percent(station.completeness), "extra"),
    cell(count(station.satellite_count), "extra"),
    cell(station.roti_tecu_min?.toFixed(1) ?? "–", `extra roti ${station.roti_level ?? ""}`),
    cell(count(station.repaired)),
    cell(count(station.flagged)),
  );
  const why = station.causes.join("; ") || (station.health === "ok" ? "" : HEALTH[station.health]);
  const reasons = why ? [html("tr", {}, html("td", { class: "why", colspan: 9 }, why))] : [];
  return html("tbody", { "aria-current": station.station === view.chosen }, figures, ...reasons);
}

function drawFilters() {
  const number = (health) => view.stations.filter((station) => station.health === health).length;
  const filter = (health) =>
    html(
      "button",
      { class: `badge ${health}`, value: health, title: HEALTH[health], "aria-pressed": health === view.health },
      `${count(number(health))} ${health}`,
    );
  update($("#filters"), ...Object.keys(HEALTH).filter((health) => number(health) || health === view.health).map(filter));
}

// One fault that many stations have is named once.
function drawCauses() {
  const numbers = new Map(view.cause === null ? [] : [[view.cause, 0]]);
  for (const cause of view.stations.flatMap((station) => station.causes)) numbers.set(cause, (numbers.get(cause) ?? 0) + 1);
  const shared = [...numbers].filter(([, number]) => number > 1).sort((a, b) => b[1] - a[1]).slice(0, SHARED_CAUSES);
  if (view.cause !== null && !shared.some(([cause]) => cause === view.cause)) shared.push([view.cause, numbers.get(view.cause)]);
  const button = ([cause, number]) =>
    html("button", { value: cause, "aria-pressed": cause === view.cause }, `${some(number, "station")}: ${cause}`);
  update($("#causes"), ...shared.map(button));
}

function draw() {
  const wanted = $("#search").value.trim().toLowerCase();
  const found = view.stations
    .filter((s) => s.station.toLowerCase().includes(wanted) && (!view.health || s.health === view.health))
    .filter((s) => view.cause === null || s.causes.includes(view.cause))
    .sort(compare);
  view.page = Math.max(0, Math.min(view.page, Math.ceil(found.length / PAGE_ROWS) - 1));
  const first = view.page * PAGE_ROWS;
  const shown = found.slice(first, first + PAGE_ROWS);

  drawFilters();
  drawCauses();
  showOnMap(found, view.chosen);
  update($("#stations"), $("#stations thead"), ...shown.map(row));
  const range = `${count(first + 1)}–${count(first + shown.length)} of ${count(found.length)}`;
  update($("#range"), found.length ? range : "No stations");
  $("#previous").disabled = first === 0;
  $("#next").disabled = first + PAGE_ROWS >= found.length;
  return shown;
}

// Returns the name at the top of the list.
export function showStations(stations) {
  view.stations = stations;
  return draw()[0]?.station ?? null;
}

export function highlight(name) {
  if (name === view.chosen) return;
  view.chosen = name;
  draw();
}

function change(changes) {
  Object.assign(view, { page: 0 }, changes);
  draw();
  $("nav .scroll").scrollTop = 0;
}

$("#search").addEventListener("input", () => change({}));
$("#previous").addEventListener("click", () => change({ page: view.page - 1 }));
$("#next").addEventListener("click", () => change({ page: view.page + 1 }));
$("#filters").addEventListener("click", ({ target }) => {
  if (target.value) change({ health: target.value === view.health ? null : target.value });
});
$("#causes").addEventListener("click", ({ target }) => {
  if (target.value) change({ cause: target.value === view.cause ? null : target.value });
});
$("#stations").addEventListener("click", ({ target }) => {
  if (!target.closest("a")) target.closest("tbody")?.querySelector("a").click();
});
$("#stations thead").addEventListener("click", ({ target }) => {
  const { sort } = target.dataset;
  if (!sort) return;
  const largestFirst = target.parentElement.classList.contains("number") && sort !== "completeness";
  change({ sort, direction: sort === view.sort ? -view.direction : largestFirst ? -1 : 1 });
  $("#stations [aria-sort]").removeAttribute("aria-sort");
  target.parentElement.setAttribute("aria-sort", view.direction > 0 ? "ascending" : "descending");
});
