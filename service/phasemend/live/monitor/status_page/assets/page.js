// Polls the service, and shows the station that the address names.

import { drawAbout, drawEvents } from "./about.js";
import { drawArcs } from "./arcs.js";
import { $, say } from "./dom.js";
import { drawHeader } from "./header.js";
import { drawSky } from "./sky.js";
import { highlight, showStations } from "./stations.js";

const REFRESH_MS = 2000;
const LIST_MS_PER_STATION = 3; // a long list is asked for less often: it costs the service time
const TIMEOUT_MS = 10000;

let firstStation = null;
let instance = null;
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

async function load() {
  if (performance.now() >= listDueMs) {
    const overview = await get("api/v1/stations");
    const { stations } = overview;
    drawHeader(overview);
    instance = overview.service.instance;
    const top = showStations(stations);
    if (!stations.some(({ station }) => station === firstStation)) firstStation = top;
    listDueMs = performance.now() + LIST_MS_PER_STATION * stations.length;
  }
  const name = chosen();
  highlight(name);
  const station = name === null ? null : await get(`api/v1/station?${new URLSearchParams({ name })}`);
  if (name !== chosen()) return; // another was picked meanwhile

  document.title = [station && name, instance, "phasemend"].filter(Boolean).join(" · ");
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
