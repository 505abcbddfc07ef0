// Each entry into an alert zone stays on show until it is acknowledged. Only this browser knows of that.

import { store, stored } from "./storage.js";
import { duration, element, keyOfTrack, nameOf, timeOf } from "./text.js";

const MOST_KEPT = 1000;
const MOST_LISTED = 50;
const BEEP_EVERY_MS = 3000;

const keyOf = ({ run, seq }) => `${run}/${seq}`;

export class Alerts {
  open = []; // the oldest first
  sounds = false;
  #acknowledged = [];
  #name = null; // under which the two are stored
  #rows = new Map(); // kept, so that a click outlasts an update
  #audio = null;

  constructor({ onSelect, onChange }) {
    Object.assign(this, { onSelect, onChange });
    document.getElementById("acknowledge-all").addEventListener("click", () => this.#acknowledge(this.open));
    // Another tab may have acknowledged some.
    addEventListener("storage", ({ key }) => key === this.#name && this.#load());
    // A browser makes no sound until the page has been touched.
    for (const type of ["click", "keydown"]) addEventListener(type, () => this.sounds && this.#startAudio());
    setInterval(() => this.#beep(), BEEP_EVERY_MS);
  }

  has = (track) => this.open.some((alert) => keyOfTrack(alert) === keyOfTrack(track));

  take(node, events) {
    if (this.#name !== `alerts of ${node}`) {
      this.#name = `alerts of ${node}`;
      this.#load();
    }
    const known = new Set([...this.#acknowledged, ...this.open.map(keyOf)]);
    const fresh = events.filter((event) => !known.has(keyOf(event)));
    if (fresh.length) {
      this.open = [...this.open, ...fresh].slice(-MOST_KEPT);
      this.#save();
      this.#beep();
    }
  }

  #load() {
    ({ open: this.open, acknowledged: this.#acknowledged } = stored(this.#name, { open: [], acknowledged: [] }));
  }

  #save = () => store(this.#name, { open: this.open, acknowledged: this.#acknowledged });

  #acknowledge(alerts) {
    const keys = alerts.map(keyOf);
    this.#acknowledged = [...this.#acknowledged, ...keys].slice(-2 * MOST_KEPT);
    this.open = this.open.filter((alert) => !keys.includes(keyOf(alert)));
    this.#save();
    this.onChange();
  }

  #startAudio() {
    this.#audio ??= new AudioContext();
    this.#audio.resume();
  }

  #beep() {
    if (!(this.sounds && this.open.length && this.#audio?.state === "running")) return;
    const [tone, gain] = [new OscillatorNode(this.#audio, { frequency: 880 }), new GainNode(this.#audio, { gain: 0.15 })];
    tone.connect(gain).connect(this.#audio.destination);
    tone.start();
    tone.stop(this.#audio.currentTime + 0.25);
  }

  // `tracks` are the live ones.
  show(tracks) {
    const listed = this.open.slice(-MOST_LISTED).reverse();
    this.#rows = new Map(listed.map((alert) => [keyOf(alert), this.#rowOf(alert, tracks)]));
    const [list, rows] = [document.getElementById("alert-list"), [...this.#rows.values()]];
    if (rows.length !== list.children.length || rows.some((row, k) => row !== list.children[k])) list.replaceChildren(...rows);
    document.getElementById("alerts").hidden = !rows.length;
    Object.assign(document.getElementById("acknowledge-all"), { hidden: rows.length < 2, textContent: `Acknowledge all ${this.open.length}` });
  }

  #rowOf(alert, tracks) {
    let row = this.#rows.get(keyOf(alert));
    if (!row) {
      row = element("li", "", element("span", ""), element("button", "", "Acknowledge"));
      row.firstChild.addEventListener("click", () => row.track && this.onSelect(row.track));
      row.lastChild.addEventListener("click", () => this.#acknowledge([alert]));
    }
    row.track = tracks.find((track) => keyOfTrack(track) === keyOfTrack(alert));
    const inside = row.track?.isCoasting ? `It was last seen inside, ${duration(row.track.age)} ago.` : "It is inside.";
    const since = !row.track ? "Its track has ended." : row.track.zones?.includes(alert.zone) ? inside : "It has left.";
    const sound = this.sounds && this.#audio?.state !== "running" ? " Click the page to let it sound." : "";
    const text = `⚠ ${nameOf(alert)} entered ${alert.zone} at ${timeOf(alert.time_us, Date.now() * 1000 - alert.time_us > 36e9)}. ${since}${sound}`;
    if (row.firstChild.textContent !== text) row.firstChild.textContent = text;
    return row;
  }
}
