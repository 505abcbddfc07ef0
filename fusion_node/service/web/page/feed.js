// Polls the node, and keeps what is recent. Times are in seconds on this page's clock.

export const FADE_S = 20;
const POLL_MS = 500;
const TIMEOUT_MS = 2500;
const MAX_ESTIMATES = 400;
const STUCK_S = 5;

export const clock = () => performance.now() / 1000;

export class Feed {
  status = null;
  transmitter = null;
  estimates = []; // oldest first, each with the time `at` which it was made
  beams = [];
  goneSince = null;
  #lastSeq = -1;
  #statusSeenAt = 0;

  async run(onChange) {
    for (;;) {
      // A hidden tab asks for nothing.
      if (!document.hidden) {
        await this.#poll();
        onChange();
      }
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  get isStuck() {
    return clock() - this.#statusSeenAt > STUCK_S;
  }

  async #poll() {
    let live;
    try {
      const response = await fetch("live", { signal: AbortSignal.timeout(TIMEOUT_MS) });
      live = await response.json();
    } catch {
      this.goneSince ??= new Date();
      return;
    }
    this.goneSince = null;
    if (live.status.run !== this.status?.run) this.#lastSeq = -1;
    if (live.status.time_us !== this.status?.time_us) this.#statusSeenAt = clock();
    this.status = live.status;
    this.transmitter = live.transmitter;

    const shift = clock() - live.now_s;
    for (const [at, estimate] of live.estimates) {
      if (estimate.seq <= this.#lastSeq) continue;
      this.#lastSeq = estimate.seq;
      this.estimates.push({ ...estimate, at: at + shift });
    }
    this.estimates = this.estimates.filter(({ at }) => clock() - at < FADE_S).slice(-MAX_ESTIMATES);
    this.beams = live.beams.filter(([, beam]) => beam).map(([at, beam]) => ({ ...beam, at: at + shift }));
    if (!live.beams.length && live.beam) this.beams = [{ ...live.beam, at: -Infinity }];
  }
}
