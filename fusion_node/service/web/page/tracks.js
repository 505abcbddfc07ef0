// The list of tracks, which sorts by any column.

import { eastAndNorth } from "./earth.js";
import { heightOf } from "./shapes.js";
import { bearingOf, climbOf, datumOf, degrees, distance, duration, element, headingOf, keyOfTrack, nameOf, number, speed, speedOf, trackHeight, units } from "./text.js";

const fromCentre = ({ position_m }, { centre, status }) => eastAndNorth(centre, position_m, status.origin);
const climb = (value, [size] = units.climb) => number(value / size, size === 1 ? 1 : 0).replace(/^(?=[1-9]|0\.[1-9])/, "+");
// Each has its heading, the value that it sorts by, and how that is shown.
const COLUMNS = [
  ["track", (track) => track.emitter ?? track.track, (_, track) => `${track.isInside || track.isAlerting ? "⚠ " : ""}${nameOf(track)}`],
  ["range", (track, feed) => Math.hypot(...fromCentre(track, feed)), distance],
  ["bearing", (track, feed) => bearingOf(...fromCentre(track, feed)), degrees],
  ["height", (track, feed) => heightOf(track, feed.status.origin), (value, track, feed) => trackHeight(value, track, feed.status.origin)],
  ["speed", (track, feed) => speedOf(track, feed.status.origin), (value) => speed(value)],
  ["heading", (track, feed) => headingOf(track, feed.status.origin), degrees],
  ["climb", (track, feed) => climbOf(track, feed.status.origin), (value) => climb(value)],
  ["age", (track) => track.age, (value, track) => (track.isCoasting ? `◌ ${duration(value)}` : duration(value))],
];
const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : String(a).localeCompare(String(b)));

export class TrackList {
  #column = 0;
  #sign = 1;
  #rows = new Map(); // kept, so that a click or the keyboard's focus outlasts an update
  #body = document.getElementById("tracks");

  constructor({ onSelect, onChange }) {
    this.onSelect = onSelect;
    this.heads = COLUMNS.map(([name], column) => {
      const button = element("button", "", name);
      button.addEventListener("click", () => {
        [this.#column, this.#sign] = [column, column === this.#column ? -this.#sign : 1];
        onChange();
      });
      return element("th", "", button);
    });
    document.getElementById("track-heads").append(...this.heads);
  }

  show(feed, tracks, selected) {
    const note = document.getElementById("no-tracks");
    const coasting = tracks.some(({ isCoasting }) => isCoasting) ? " ◌ is coasting, with no recent update." : "";
    const key = `Heights are ${datumOf(feed.status)}, and climbs in ${units.climb[1]}.${coasting}`;
    const text = tracks.length ? key : feed.status.tracks === null ? "Off. A [tracking] table in the config turns them on." : "None.";
    if (note.textContent !== text) note.textContent = text;
    this.heads.forEach((head, column) => {
      head.ariaSort = column !== this.#column ? "none" : this.#sign > 0 ? "ascending" : "descending";
    });
    const value = (track) => COLUMNS[this.#column][1](track, feed);
    const sorted = [...tracks].sort((a, b) => b.isAlerting - a.isAlerting || this.#sign * compare(value(a), value(b)));
    this.#rows = new Map(sorted.map((track) => [keyOfTrack(track), this.#rowOf(track, feed, selected)]));
    const rows = [...this.#rows.values()];
    if (rows.length !== this.#body.children.length || rows.some((row, k) => row !== this.#body.children[k])) {
      const focused = document.activeElement;
      this.#body.replaceChildren(...rows);
      if (rows.includes(focused)) focused.focus({ preventScroll: true });
    }
  }

  #rowOf(track, feed, selected) {
    let row = this.#rows.get(keyOfTrack(track));
    if (!row) {
      row = Object.assign(element("tr", "", ...COLUMNS.map(() => element("td", ""))), { tabIndex: 0 });
      row.addEventListener("click", () => this.onSelect(row.track));
      row.addEventListener("keydown", ({ key }) => key === "Enter" && this.onSelect(row.track));
    }
    row.track = track;
    const states = { selected: keyOfTrack(track) === keyOfTrack(selected ?? {}), coasting: track.isCoasting, inside: track.isInside, alerting: track.isAlerting };
    row.className = Object.keys(states).filter((name) => states[name]).join(" ");
    COLUMNS.forEach(([, value, shown], k) => (row.children[k].textContent = shown(value(track, feed), track, feed)));
    return row;
  }
}
