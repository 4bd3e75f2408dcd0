// Plays a day back along its track.

const PAUSE_PLAYS_IN_MS = 800; // whatever lies between two trips

class Playback {
  constructor(map, clock, onTime) {
    Object.assign(this, { map, clock, onTime, slider: byId("moment") });
    this.cursor = L.marker([0, 0], { icon: L.divIcon({ className: "cursor", iconSize: [16, 16] }), interactive: false, keyboard: false });
    byId("play").onclick = () => (this.isPlaying ? this.pause() : this.play());
    this.slider.oninput = () => this.seek(this.slider.valueAsNumber * 1000);
    this.slider.onkeydown = (event) => {
      const sign = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
      if (sign) this.seek((this.time ?? this.start) + sign * (event.shiftKey ? 5000 : 60_000));
      else if (event.key === " ") byId("play").click();
      else return;
      event.preventDefault();
    };
  }

  // It stays where it is if the day has only grown.
  show(fixes, legs, { isSameDay = false } = {}) {
    Object.assign(this, { fixes, start: fixes.time[0], end: fixes.time.at(-1), trips: legs.filter(({ kind }) => kind === "trip") });
    byId("player").hidden = fixes.length < 2;
    if (!isSameDay || fixes.length < 2) {
      this.pause();
      this.time = undefined;
    }
    if (fixes.length > 1) {
      const share = (time) => Math.max(0, Math.min(100, (100 * (time - this.start)) / (this.end - this.start)));
      const band = ({ kind, start, end }) => html("i", { class: `is-${kind}`, style: `left: ${share(start)}%; right: ${100 - share(end)}%` });
      const silences = legs.flatMap(({ during }) => during ?? []).filter(({ kind }) => kind === "silence");
      byId("strip").replaceChildren(...[...legs, ...silences].filter(({ kind }) => kind !== "event").map(band));
      Object.assign(this.slider, { min: Math.floor(this.start / 1000), max: Math.ceil(this.end / 1000) });
    }
    this.draw();
  }

  play() {
    if (!(this.time < this.end)) this.time = this.start;
    this.setPlaying(true);
    let before = performance.now();
    const step = () => {
      const now = performance.now(), elapsedMs = Math.min(now - before, 250); // a hidden page gets no frames
      before = now;
      this.seek(this.after(elapsedMs));
      if (this.time < this.end) this.frame = requestAnimationFrame(step);
      else this.pause();
    };
    this.frame = requestAnimationFrame(step);
  }

  after(elapsedMs) {
    const { time, trips } = this, rate = Number(byId("rate").value), next = trips.find(({ end }) => end > time);
    if (next?.start <= time) return time + rate * elapsedMs;
    const [from, to] = [trips.findLast(({ end }) => end <= time)?.end ?? this.start, next?.start ?? this.end];
    return Math.min(to, time + Math.max(rate, (to - from) / PAUSE_PLAYS_IN_MS) * elapsedMs);
  }

  pause() {
    cancelAnimationFrame(this.frame);
    this.setPlaying(false);
  }

  setPlaying(isPlaying) {
    this.isPlaying = isPlaying;
    Object.assign(byId("play"), { ariaLabel: isPlaying ? "Pause" : "Play", className: isPlaying ? "playing" : "" });
  }

  seek(time) {
    if (this.fixes.length < 2) return;
    this.time = Math.max(this.start, Math.min(this.end, time));
    this.draw();
    if (!this.map.getBounds().pad(-0.05).contains(this.cursor.getLatLng())) this.map.panTo(this.cursor.getLatLng(), { animate: false });
  }

  draw() {
    const { time, fixes, clock } = this;
    this.onTime(time);
    this.pointAt(undefined);
    if (fixes.length < 2) return;
    this.slider.value = (time ?? this.start) / 1000;
    const { i, isHeard } = time === undefined ? {} : this.locate(time);
    const text = time === undefined ? `${clock.minute(this.start)} – ${clock.minute(this.end)}`
      : `${clock.second(time)} · ${!isHeard ? "no signal" : isKnown(fixes.speed_kmh[i]) ? speed(fixes.speed_kmh[i]) : "speed unknown"}`;
    setText(byId("readout"), (this.slider.ariaValueText = text));
  }

  // Between two fixes it is on the line, if the track has one. In any other silence it waits at the earlier.
  locate(time) {
    const { lat, lon, time: times, joined, bridged } = this.fixes, i = firstAtLeast(times, Math.floor(time) + 1) - 1, next = i + 1;
    const isOnLine = (joined[next] || bridged[next]) && Math.abs(lon[next] - lon[i]) < 180;
    const along = (column) => (isOnLine ? column[i] + ((column[next] - column[i]) * (time - times[i])) / (times[next] - times[i]) : column[i]);
    return { i, point: [along(lat), along(lon)], isHeard: Boolean(joined[next]) || time - times[i] < 1000 };
  }

  // A fix under the pointer in a chart has the cursor for a while.
  pointAt(fix) {
    const time = fix === undefined ? this.time : this.fixes.time[fix];
    if (time === undefined) this.cursor.remove();
    else this.cursor.setLatLng(this.locate(time).point).addTo(this.map);
  }
}
