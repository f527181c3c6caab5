// The sky plot: north up, east right, the zenith at the centre.

import { $, html, say, svg, update } from "./dom.js";

const HORIZON = 178;
const SYSTEMS = { G: "GPS", R: "GLONASS", E: "Galileo", C: "BeiDou", J: "QZSS", I: "NavIC", S: "SBAS" };

function place(azimuthDeg, elevationDeg) {
  const radius = HORIZON * (1 - Math.max(elevationDeg, 0) / 90);
  const angle = (azimuthDeg * Math.PI) / 180;
  return [(radius * Math.sin(angle)).toFixed(1), (-radius * Math.cos(angle)).toFixed(1)];
}

function grid() {
  return svg(
    "g",
    { class: "grid" },
    ...[0, 30, 60].map((elevation) => svg("circle", { r: HORIZON * (1 - elevation / 90) })),
    ...[0, 30, 60, 90, 120, 150].map((azimuth) => svg("path", { d: `M${place(azimuth, 0)}L${place(azimuth + 180, 0)}` })),
    ...[30, 60].map((elevation) => svg("text", { x: 12, y: 8 - HORIZON * (1 - elevation / 90) }, `${elevation}°`)),
    ...[["N", 0, -193], ["E", 193, 0], ["S", 0, 194], ["W", -193, 0]].map(([name, x, y]) => svg("text", { x, y }, name)),
  );
}

export function describe(satellite) {
  if (!satellite.tracked) return `${satellite.satellite}: not in the last epoch`;
  const parts = [`${satellite.signals} signal${satellite.signals === 1 ? "" : "s"}`];
  if (satellite.cn0_dbhz !== null) parts.push(`best ${satellite.cn0_dbhz} dB-Hz`);
  if (satellite.elevation_deg !== null) {
    parts.push(`azimuth ${satellite.azimuth_deg}°`, `elevation ${satellite.elevation_deg}°`);
  }
  return `${satellite.satellite}: ${parts.join(", ")}`;
}

function trail(satellite) {
  const points = [...satellite.trail_deg, [satellite.azimuth_deg, satellite.elevation_deg]];
  return svg("polyline", {
    class: `trail system-${satellite.satellite[0]}`,
    points: points.map((point) => place(...point)).join(" "),
  });
}

function dot(satellite) {
  const name = satellite.satellite;
  const transform = `translate(${place(satellite.azimuth_deg, satellite.elevation_deg)})`;
  return svg(
    "g",
    { class: `dot system-${name[0]}`, transform, "data-satellite": name },
    svg("title", {}, describe(satellite)),
    svg("circle", { r: 11.5 }),
    svg("text", {}, name),
  );
}

export function drawSky(station) {
  const tracked = station.satellites.filter((satellite) => satellite.tracked);
  const placed = tracked.filter((satellite) => satellite.elevation_deg !== null);
  update($("#sky"), grid(), svg("g", {}, ...placed.map(trail)), svg("g", {}, ...placed.map(dot)));

  const keys = Object.entries(SYSTEMS).flatMap(([letter, system]) => {
    const number = tracked.filter((satellite) => satellite.satellite[0] === letter).length;
    return number ? [html("span", { class: `key system-${letter}` }, `${system} ${number}`)] : [];
  });
  update($("#systems"), ...keys);

  const missing = tracked.filter((satellite) => !placed.includes(satellite)).map((satellite) => satellite.satellite);
  const why = placed.length
    ? `No ephemeris yet: ${missing.join(" ")}`
    : "Satellites appear once the station's position and their ephemerides are known.";
  say("#unplaced", missing.length ? why : null);
}
