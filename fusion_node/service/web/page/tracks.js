// The list of tracks, which sorts by any column.

import { eastAndNorth } from "./earth.js";
import { heightOf } from "./shapes.js";
import { bearingOf, degrees, distance, element, nameOf, speed, speedOf, trackHeight } from "./text.js";

const fromCentre = ({ position_m }, { centre, status }) => eastAndNorth(centre, position_m, status.origin);
// Each has its heading, the value that it sorts by, and how that is shown.
const COLUMNS = [
  ["track", (track) => track.emitter ?? track.track, (_, track) => nameOf(track)],
  ["range", (track, feed) => Math.hypot(...fromCentre(track, feed)), distance],
  ["bearing", (track, feed) => bearingOf(...fromCentre(track, feed)), degrees],
  ["height", (track, feed) => heightOf(track, feed.status.origin), (value, track, feed) => trackHeight(value, track, feed.status.origin)],
  ["speed", (track, feed) => speedOf(track, feed.status.origin), (value) => speed(value)],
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
    note.hidden = tracks.length > 0;
    note.textContent = feed.status.tracks === null ? "Off. A [tracking] table in the config turns them on." : "None.";
    this.heads.forEach((head, column) => {
      head.ariaSort = column !== this.#column ? "none" : this.#sign > 0 ? "ascending" : "descending";
    });
    const key = (track) => COLUMNS[this.#column][1](track, feed);
    const sorted = [...tracks].sort((a, b) => this.#sign * compare(key(a), key(b)));
    this.#rows = new Map(sorted.map((track) => [track.track, this.#rowOf(track, feed, selected)]));
    const rows = [...this.#rows.values()];
    if (rows.length !== this.#body.children.length || rows.some((row, k) => row !== this.#body.children[k])) {
      this.#body.replaceChildren(...rows);
    }
  }

  #rowOf(track, feed, selected) {
    let row = this.#rows.get(track.track);
    if (!row) {
      row = Object.assign(element("tr", "", ...COLUMNS.map(() => element("td", ""))), { tabIndex: 0 });
      row.addEventListener("click", () => this.onSelect(row.track));
      row.addEventListener("keydown", ({ key }) => key === "Enter" && this.onSelect(row.track));
    }
    row.track = track;
    row.classList.toggle("selected", track.track === selected?.track);
    COLUMNS.forEach(([, value, shown], k) => (row.children[k].textContent = shown(value(track, feed), track, feed)));
    return row;
  }
}
