// Polls the node, and keeps what is recent. Times are in seconds on this page's clock.

const FADE_S = 20;
const LEAST_SWEEP_S = 2;
const POLL_MS = 500;
const TIMEOUT_MS = 2500;
const MAX_ESTIMATES = 400;
const STUCK_S = 5;

export const clock = () => performance.now() / 1000;

// How long the beam takes for a turn, if it keeps turning one way; else zero.
function sweepOf(beams) {
  const turns = beams.slice(1).map((beam, k) => ((((beam.azimuth_deg - beams[k].azimuth_deg) % 360) + 540) % 360) - 180);
  const total = turns.reduce((sum, turn) => sum + turn, 0);
  const isSteady = total !== 0 && turns.every((turn) => turn * total >= 0);
  return isSteady ? (360 * (beams.at(-1).at - beams[0].at)) / Math.abs(total) : 0;
}

export class Feed {
  status = null;
  sensors = [];
  centre = [0, 0, 0];
  tracks = [];
  sweepS = LEAST_SWEEP_S;
  estimates = []; // oldest first, each with the time `at` which it was made
  beams = [];
  bearings = []; // each direction finder's latest
  rangeMax = null; // of any target from the nearest sensor, if the config has a limit
  alerts = []; // the latest entries into alert zones
  coastS = null;
  hasHistory = false;
  hasClutterMap = false;
  pollsUnseen = false; // as it must for an alert to sound
  showsSky = false;
  sky = null; // what the tracker has learnt, while it is shown
  config = null; // it changes when the node reads its config
  goneSince = null;
  #lastSeq = -1;
  #statusSeenAt = 0;

  async run(onChange) {
    for (;;) {
      if (!document.hidden || this.pollsUnseen) {
        await this.#poll();
        onChange();
      }
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  }

  get fadeS() {
    return Math.max(FADE_S, 3 * this.sweepS);
  }

  get isStuck() {
    return clock() - this.#statusSeenAt > STUCK_S;
  }

  async #poll() {
    let live;
    try {
      const response = await fetch("live", { signal: AbortSignal.timeout(TIMEOUT_MS) });
      live = await response.json();
      this.sky = this.showsSky ? await (await fetch("sky", { signal: AbortSignal.timeout(TIMEOUT_MS) })).json() : null;
    } catch {
      this.goneSince ??= new Date();
      return;
    }
    this.goneSince = null;
    if (live.status.run !== this.status?.run) this.#lastSeq = -1;
    if (live.status.time_us !== this.status?.time_us) this.#statusSeenAt = clock();
    this.status = live.status;
    this.centre = live.centre_m;
    Object.assign(this, { config: live.config, alerts: live.alerts, coastS: live.coast_s });
    Object.assign(this, { hasHistory: live.has_history, hasClutterMap: live.has_clutter_map });
    this.sensors = [
      ...Object.entries(live.status.sensors).map(([id, sensor]) => ({ role: "receiver", ...sensor, ...live.roles[id], id })),
      ...live.illuminators.map(([id, position_m]) => ({ id, position_m, role: "transmitter" })),
      ...live.beacons.map(([id, position_m]) => ({ id, position_m, role: "transmitter" })),
    ];

    const shift = clock() - live.now_s;
    for (const [at, estimate] of live.estimates) {
      if (estimate.seq <= this.#lastSeq) continue;
      this.#lastSeq = estimate.seq;
      this.estimates.push({ ...estimate, at: at + shift });
    }
    this.estimates = this.estimates.filter(({ at }) => clock() - at < this.fadeS).slice(-MAX_ESTIMATES);
    this.tracks = live.tracks.map(([at, track, trail]) => ({ ...track, trail, at: at + shift }));
    this.bearings = live.bearings.flatMap(([at, id, azimuths]) => azimuths.map((azimuth) => ({ id, azimuth, at: at + shift })));
    this.rangeMax = live.range_max_m;
    const placed = (id, beam, at) => (beam ? [{ ...beam, id, at, origin: live.status.sensors[id].position_m }] : []);
    this.beams = live.beams.flatMap(([at, beam], k) => placed(live.beams_of[k], beam, at + shift));
    if (!live.beams.length) this.beams = live.transmitters.flatMap(([id, beam]) => placed(id, beam, -Infinity));
    const sweeps = live.transmitters.map(([id]) => sweepOf(this.beams.filter((beam) => beam.id === id)));
    const periods = this.sensors.map(({ scan_period_s }) => scan_period_s ?? 0);
    this.sweepS = Math.min(Math.max(...sweeps, ...periods, LEAST_SWEEP_S), 30);
  }
}
