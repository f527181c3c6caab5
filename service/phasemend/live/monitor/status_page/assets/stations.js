// The list of stations: totals, search, health filters, sorting and pages.

import { $, count, delay, duration, html, percent, update } from "./dom.js";
import { HEALTH } from "./words.js";

const PAGE_ROWS = 100;
const RANK = Object.fromEntries(Object.keys(HEALTH).map((health, i) => [health, i]));
const byName = new Intl.Collator("en", { numeric: true }).compare;

const view = { stations: [], chosen: null, health: null, sort: "health", direction: 1, page: 0 };

export const badge = (health) => html("span", { class: `badge ${health}`, title: HEALTH[health] }, health);

function compare(a, b) {
  const missing = view.sort === "age_s" ? Number.MAX_VALUE : view.direction * Number.MAX_VALUE;
  const value = (row) => (view.sort === "health" ? RANK[row.health] : (row[view.sort] ?? missing));
  const order = view.sort === "station" ? byName(a.station, b.station) : value(a) - value(b);
  return view.direction * order || byName(a.station, b.station);
}

function row(station) {
  const link = html("a", { href: `#${new URLSearchParams({ station: station.station })}` }, station.station);
  const cell = (text, more = "") => html("td", { class: `number ${more}` }, text);
  return html(
    "tr",
    { "aria-current": station.station === view.chosen },
    html("th", { scope: "row", title: [station.station, station.problem].filter(Boolean).join(": ") }, link),
    html("td", {}, badge(station.health)),
    cell(duration(station.age_s), "extra"),
    cell(delay(station.latency_s), "extra"),
    cell(percent(station.completeness), "extra"),
    cell(count(station.satellite_count), "extra"),
    cell(count(station.repaired)),
    cell(count(station.flagged)),
  );
}

function drawTotals() {
  const sum = (key) => count(view.stations.reduce((total, station) => total + station[key], 0));
  const number = (health) => view.stations.filter((station) => station.health === health).length;
  update(
    $("#totals"),
    html("span", {}, html("b", {}, `${count(number("ok"))} of ${count(view.stations.length)}`), " stations ok"),
    html("span", {}, html("b", {}, sum("repaired")), " slips repaired"),
    html("span", {}, html("b", {}, sum("flagged")), " flagged"),
  );
  const filter = (health) =>
    html(
      "button",
      { class: `badge ${health}`, value: health, title: HEALTH[health], "aria-pressed": health === view.health },
      `${count(number(health))} ${health}`,
    );
  update($("#filters"), ...Object.keys(HEALTH).filter((health) => number(health) || health === view.health).map(filter));
}

function draw() {
  const wanted = $("#search").value.trim().toLowerCase();
  const found = view.stations
    .filter((s) => s.station.toLowerCase().includes(wanted) && (!view.health || s.health === view.health))
    .sort(compare);
  view.page = Math.max(0, Math.min(view.page, Math.ceil(found.length / PAGE_ROWS) - 1));
  const first = view.page * PAGE_ROWS;
  const shown = found.slice(first, first + PAGE_ROWS);

  drawTotals();
  update($("#stations tbody"), ...shown.map(row));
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
$("#stations tbody").addEventListener("click", ({ target }) => {
  if (!target.closest("a")) target.closest("tr")?.querySelector("a").click();
});
$("#stations thead").addEventListener("click", ({ target }) => {
  const { sort } = target.dataset;
  if (!sort) return;
  const largestFirst = target.parentElement.classList.contains("number") && sort !== "completeness";
  change({ sort, direction: sort === view.sort ? -view.direction : largestFirst ? -1 : 1 });
  $("#stations [aria-sort]").removeAttribute("aria-sort");
  target.parentElement.setAttribute("aria-sort", view.direction > 0 ? "ascending" : "descending");
});
