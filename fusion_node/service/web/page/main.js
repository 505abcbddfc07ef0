// Ties the feed to the two views and the panels.

import { Feed, clock } from "./feed.js";
import { showSelection, showStatus } from "./panels.js";
import { HEIGHT, PLAN, Scene } from "./scene.js";
import { View } from "./view.js";

// The picture runs this far behind the feed, so that the beam moves between polls.
const PLAYBACK_DELAY_S = 0.6;
const FRAME_MS = 200;
const COLOURS = ["line", "text", "muted", "estimate", "doubt", "beam", "bad"];

const feed = new Feed();
let selected = null;
let paused = null; // the frame that was on show
let reach = 0;
let drawPending = false;

function currentFrame() {
  const ids = feed.status ? [feed.transmitter, ...Object.keys(feed.status.sensors)].filter((id) => id !== null) : [];
  const sensors = [...new Set(ids)].map((id) => ({ id, isTransmitter: id === feed.transmitter, ...feed.status.sensors[id] }));
  const distance = ({ position_m }) => Math.hypot(...position_m.map((v, i) => v - sensors[0].position_m[i]));
  // The beam is drawn a little past the farthest estimate, and keeps its length while that will do.
  const needed = feed.estimates.length ? Math.max(...feed.estimates.map(distance)) : 0;
  if (needed > reach || (needed && needed < reach / 2)) reach = 1.1 * needed;
  const fallback = 5 * Math.max(0, ...sensors.map(distance));
  const estimates = [...feed.estimates];
  return { sensors, estimates, beams: feed.beams, reach: reach || fallback, now: clock() - PLAYBACK_DELAY_S };
}

function draw() {
  drawPending = false;
  const style = getComputedStyle(document.documentElement);
  const colours = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  const frame = { ...(paused ?? currentFrame()), selected };
  for (const scene of scenes) scene.draw(frame, colours);
}

function requestDraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

function select(estimate) {
  selected = estimate;
  showSelection(estimate);
  requestDraw();
}

function makeScene(id, projection, labels) {
  const options = { labels, sameScale: projection === PLAN, onChange: requestDraw };
  const view = new View(document.getElementById(id), { ...options, onClick: (at) => select(scene.pick(at)) });
  const scene = new Scene(view, projection);
  return scene;
}

export const scenes = [makeScene("plan", PLAN, ["east", "north"]), makeScene("height", HEIGHT, ["ground range", "up"])];

document.getElementById("newest").addEventListener("click", () => select((paused ?? feed).estimates.at(-1) ?? null));
document.getElementById("pause").addEventListener("click", ({ target }) => {
  paused = paused ? null : currentFrame();
  target.textContent = paused ? "Resume" : "Pause";
  target.setAttribute("aria-pressed", Boolean(paused));
});
select(null);
setInterval(() => paused || requestDraw(), FRAME_MS);
feed.run(() => showStatus(feed));
