// Ties the feed to the two views and the panels.

import { Feed, clock } from "./feed.js";
import { showSelection, showStatus } from "./panels.js";
import { Scene } from "./scene.js";
import { HEIGHT, PLAN } from "./shapes.js";
import { fill } from "./text.js";
import { TrackList } from "./tracks.js";
import { View } from "./view.js";

// The picture runs this far behind the feed, so that the beam moves between polls.
const PLAYBACK_DELAY_S = 0.6;
const FRAME_MS = 200;
const COLOURS = ["line", "panel", "text", "muted", "estimate", "track", "doubt", "beam", "bad"];

const feed = new Feed();
const list = new TrackList({ onSelect: select, onChange: showPanels });
let selected = null;
let paused = null; // the frame that was on show
let reach = 0;
let drawPending = false;

function currentFrame() {
  const { sensors, centre, beams, tracks, sweepS, fadeS, sky } = feed;
  const distance = ({ position_m }) => Math.hypot(...position_m.map((v, i) => v - centre[i]));
  // The beam is drawn a little past the farthest estimate, and keeps its length while that will do.
  const needed = Math.max(0, ...feed.estimates.map(distance));
  if (needed > reach || (needed && needed < reach / 2)) reach = 1.1 * needed;
  const fallback = 5 * Math.max(0, ...sensors.map(distance));
  const frame = { sensors, centre, beams, tracks, sweepS, fadeS, sky, estimates: [...feed.estimates] };
  return { ...frame, origin: feed.status?.origin, reach: reach || fallback, now: clock() - PLAYBACK_DELAY_S };
}

function draw() {
  drawPending = false;
  const style = getComputedStyle(document.documentElement);
  const colours = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  const frame = { ...(paused ?? currentFrame()), selected };
  for (const scene of scenes) scene.draw(frame, colours);
  fill("vector", [frame.tracks.length ? `, ${scenes[0].vectorS} s ahead` : ""]);
}

function requestDraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

function showPanels() {
  const { tracks } = paused ?? feed;
  if (selected?.track) selected = tracks.find(({ track }) => track === selected.track) ?? { ...selected, ended: true };
  showSelection(selected);
  if (feed.status) list.show(feed, tracks, selected);
}

function select(thing) {
  selected = thing;
  showPanels();
  requestDraw();
}

function makeScene(id, projection, labels) {
  const options = { labels, isMap: projection === PLAN, onChange: requestDraw };
  const view = new View(document.getElementById(id), { ...options, onClick: (at) => select(scene.pick(at)) });
  const scene = new Scene(view, projection);
  return scene;
}

export const scenes = [makeScene("plan", PLAN, ["east", "north"]), makeScene("height", HEIGHT, ["ground range", "altitude"])];

document.getElementById("newest").addEventListener("click", () => select((paused ?? feed).estimates.at(-1) ?? null));
document.getElementById("clutter").addEventListener("click", ({ target }) => {
  feed.showsSky = !feed.showsSky;
  target.setAttribute("aria-pressed", feed.showsSky);
});
document.getElementById("pause").addEventListener("click", ({ target }) => {
  paused = paused ? null : currentFrame();
  target.textContent = paused ? "Resume" : "Pause";
  target.setAttribute("aria-pressed", Boolean(paused));
});

select(null);
setInterval(() => paused || requestDraw(), FRAME_MS);
feed.run(() => {
  showStatus(feed);
  showPanels();
});
