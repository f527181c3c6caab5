// Polls the service, and shows the station that the address names.

import { drawArcs } from "./arcs.js";
import { $, clock, count, html, say, update } from "./dom.js";
import { drawSky } from "./sky.js";
import { HEALTH, badge, highlight, showStations } from "./stations.js";

const REFRESH_MS = 2000;
const LIST_MS_PER_STATION = 3; // a long list is asked for less often: it costs the service time
const TIMEOUT_MS = 10000;
const DAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];

let firstStation = null;
let listDueMs = 0;
let answeredAt = null;

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("station") ?? firstStation;

// Addresses are relative, so that the page also works under a reverse proxy's prefix.
async function get(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function dateAndTime({ gps_time: date, gps_seconds: seconds }) {
  return `${date ? date.slice(0, 10) : DAYS[Math.floor(seconds / 86400)]} ${clock(seconds)}`;
}

function drawAbout(station) {
  update($("#name"), station.station);
  update($("#health"), badge(station.health));
  update($("#slips"), `${count(station.repaired)} repaired, ${count(station.flagged)} flagged`);
  say("#problem", station.health === "ok" ? null : [HEALTH[station.health], station.problem].filter(Boolean).join(" "));
  const facts = {
    Source: station.source,
    Receiver: station.receiver,
    Profile: station.profile,
    "Last epoch (GPS)": station.last_epoch && dateAndTime(station.last_epoch),
    Interval: station.interval_s && `${station.interval_s} s`,
    "Signals checked": station.last_epoch && `${station.checked_count} of ${station.signal_count}`,
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  update($("#facts"), ...known.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
}

function drawEvents({ events }) {
  const rows = events.map((event) =>
    html(
      "tr",
      {},
      html("td", { title: dateAndTime(event) }, clock(event.gps_seconds)),
      html("td", { class: `kind ${event.kind}` }, event.kind.replace("_", " ")),
      html("td", {}, event.satellite ?? ""),
      html("td", { class: "text" }, event.text),
    ),
  );
  const none = html("tr", {}, html("td", { class: "note", colspan: 4 }, "None yet."));
  update($("#events tbody"), ...(rows.length ? rows : [none]));
}

async function load() {
  if (performance.now() >= listDueMs) {
    const { stations } = await get("api/v1/stations");
    const top = showStations(stations);
    if (!stations.some(({ station }) => station === firstStation)) firstStation = top;
    listDueMs = performance.now() + LIST_MS_PER_STATION * stations.length;
  }
  const name = chosen();
  highlight(name);
  const station = name === null ? null : await get(`api/v1/station?${new URLSearchParams({ name })}`);
  if (name !== chosen()) return; // another was picked meanwhile

  document.title = station ? `${name} · phasemend` : "phasemend";
  $("#station").hidden = !station;
  say("#notice", station ? null : name === null ? "No station to show." : `No station here is named ${name}.`);
  if (station) for (const draw of [drawAbout, drawSky, drawArcs, drawEvents]) draw(station);
}

async function refresh() {
  try {
    await load();
    answeredAt = new Date();
    say("#offline", null);
  } catch (error) {
    const since = answeredAt ? ` What is shown is from ${answeredAt.toLocaleString()}.` : "";
    say("#offline", `The service is not answering (${error.message}).${since}`);
  }
}

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resume) => setTimeout(resume, REFRESH_MS));
}
