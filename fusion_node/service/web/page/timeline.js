// Goes back through the node's history, and plays it. Its times are in seconds on the tracks' own clock.

import { clock } from "./feed.js";
import { decodeAll } from "./msgpack.js";
import { fill, keyOfTrack, nameOf, timeOf } from "./text.js";

const TRAIL_S = 60;
const LONGEST_BEHIND_S = 300;
const AHEAD_S = 4; // of play at the chosen speed, that are fetched at a time
const SLIDER_S = 3 * 3600; // it spans at most this long to each side
const RETRY_S = 2;
const TIMEOUT_MS = 10_000;

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Timeline {
  isOpen = false;
  time = null; // null until the history's span is known
  coastS = TRAIL_S;
  #span = null; // of the whole history
  #window = null; // what has been fetched: `from`, `to`, the messages by track, and the events
  #isPlaying = false;
  #isFetching = false;
  #fetchedAt = -Infinity;
  #tickedAt = 0;
  #fault = "";

  constructor(onChange) {
    this.onChange = onChange;
    byId("history").addEventListener("click", () => this.#setOpen(!this.isOpen));
    byId("live").addEventListener("click", () => this.#setOpen(false));
    byId("play").addEventListener("click", () => this.#setPlaying(!this.#isPlaying));
    byId("slider").addEventListener("input", ({ target }) => this.#goTo(target.valueAsNumber, false));
    byId("when").addEventListener("change", ({ target }) => this.#goTo(target.valueAsNumber / 1000));
    for (const button of document.querySelectorAll("[data-step]")) {
      button.addEventListener("click", () => this.#goTo(this.time + Number(button.dataset.step)));
    }
  }

  get #pace() {
    return Number(byId("pace").value);
  }

  get #isLoaded() {
    return this.#window !== null && this.#window.from <= this.time && this.time <= this.#window.to;
  }

  #setOpen(isOpen) {
    [this.isOpen, this.time, this.#span, this.#window, this.#fault, this.#fetchedAt] = [isOpen, null, null, null, "", -Infinity];
    byId("history").ariaPressed = isOpen;
    byId("timeline").hidden = !isOpen;
    document.body.classList.toggle("replay", isOpen);
    this.#setPlaying(false);
  }

  #setPlaying(isPlaying) {
    [this.#isPlaying, this.#tickedAt] = [isPlaying, clock()];
    Object.assign(byId("play"), { ariaPressed: isPlaying, textContent: isPlaying ? "Stop" : "Play" });
    this.tick();
    this.onChange();
  }

  #goTo(time, movesSlider = true) {
    if (!this.#span || !Number.isFinite(time)) return;
    this.time = clamp(time, ...this.#span);
    if (movesSlider) this.#centreSlider();
    this.tick();
    this.onChange();
  }

  #centreSlider() {
    const [first, last] = this.#span;
    Object.assign(byId("slider"), { min: Math.floor(Math.max(first, this.time - SLIDER_S)), max: Math.ceil(Math.min(last, this.time + SLIDER_S)) });
  }

  // Call it for each frame.
  tick() {
    if (!this.isOpen) return;
    const elapsed = Math.min(clock() - this.#tickedAt, 1);
    this.#tickedAt = clock();
    if (this.#isPlaying && this.#isLoaded) this.time = Math.min(this.time + elapsed * this.#pace, this.#span[1]);
    if (this.#span && this.time > Number(byId("slider").max)) this.#centreSlider();
    const runsOut = this.#isPlaying && this.#isLoaded && this.time + this.#pace > this.#window.to;
    // What failed, or has nothing more yet, is asked for again only after a while.
    const hasToWait = (this.#fault || !this.#span || this.time >= this.#span[1] - 1) && clock() - this.#fetchedAt < RETRY_S;
    if ((!this.#isLoaded || runsOut) && !this.#isFetching && !hasToWait) this.#fetch();
    this.#show();
  }

  async #fetch() {
    this.#isFetching = true;
    const [time, behind] = [this.time, clamp(this.coastS, TRAIL_S, LONGEST_BEHIND_S)];
    const to = time + Math.max(AHEAD_S * this.#pace, 30);
    const query = time === null ? "" : `?from_us=${Math.round(1e6 * (time - behind))}&to_us=${Math.round(1e6 * to)}`;
    try {
      const response = await fetch(`history${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (!response.ok) throw new Error(response.statusText);
      const [head, ...blocks] = decodeAll(await response.arrayBuffer());
      this.#span = head.span_us?.map((time_us) => time_us / 1e6) ?? null;
      this.#fault = head.is_cut ? "There is too much here to show it all." : "";
      if (time !== null && this.#span) {
        this.#window = { from: time, to: Math.min(to, Math.max(this.#span[1], time)), tracks: Map.groupBy(blocks.flat(), keyOfTrack), events: head.events };
        this.#fetchedAt = clock();
      } else if (this.#span && this.isOpen) {
        this.time = this.#span[1];
        this.#centreSlider();
      } else {
        [this.time, this.#fetchedAt] = [null, clock()];
      }
    } catch {
      [this.#fault, this.#fetchedAt] = ["The node does not answer; trying again.", clock()];
    }
    this.#isFetching = false;
    this.tick();
    this.onChange();
  }

  // As they stood at its time, each with its trail and its age.
  get tracks() {
    if (!this.#isLoaded) return [];
    return [...this.#window.tracks.values()].flatMap((messages) => {
      const past = messages.filter(({ time_us }) => time_us <= 1e6 * this.time + 1);
      const age = this.time - past.at(-1)?.time_us / 1e6;
      // An end has the time of the last update, so the track is shown for a moment after it.
      if (!(age <= (past.at(-1)?.ended ? 2 : this.coastS))) return [];
      const trail = past.filter(({ time_us }) => this.time - time_us / 1e6 < TRAIL_S).map(({ position_m }) => position_m);
      return [{ ...past.at(-1), ended: false, trail, age }];
    });
  }

  #show() {
    const isKnown = this.time !== null;
    const state = this.#fault || (!isKnown && this.#fetchedAt > -Infinity ? "The history has no track yet." : this.#isLoaded ? "" : "Loading…");
    fill("past-note", [`Not live. ${isKnown ? `This is ${timeOf(1e6 * this.time, true)}. ` : ""}${state}`]);
    if (!isKnown) return;
    byId("slider").value = this.time;
    if (document.activeElement !== byId("when")) byId("when").valueAsNumber = 1000 * Math.floor(this.time);
    const event = this.#isLoaded ? this.#window.events.findLast(({ time_us }) => time_us <= 1e6 * this.time) : null;
    const what = event?.zone ? `${nameOf(event)} ${event.kind} ${event.zone}` : `${event?.kind.replace("_", " ")}: ${event?.code}`;
    fill("past-event", [event ? `${timeOf(event.time_us)}: ${what}` : ""]);
  }
}
