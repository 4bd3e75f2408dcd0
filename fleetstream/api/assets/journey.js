// The chosen vehicle: how it is now, and one of its days.

const DAY_FORMAT = new Intl.DateTimeFormat("sv"); // 2025-06-02, in the local zone
const NO_DAY = { items: [], features: [], transitions: [], drivers: [], attributes: {} };
const isDay = (text) => /^\d{4}-\d\d-\d\d$/.test(text) && isKnown(Date.parse(text)) && DAY_FORMAT.format(new Date(`${text}T12:00`)) === text;

function dayAfter(day, count = 1) {
  const noon = new Date(`${day}T12:00`);
  return DAY_FORMAT.format(noon.setDate(noon.getDate() + count));
}

class Journey {
  legs = [];

  constructor(map, service, clock, fleet, onDay) {
    Object.assign(this, { map, service, clock, fleet, onDay });
    this.tracks = new TrackLayer(fixColumns([])).addTo(map);
    this.stops = new StopLayer().addTo(map);
    this.playback = new Playback(map, clock, (time) => this.markLeg(time));
    byId("day").onchange = ({ target }) => isDay(target.value) && this.turnTo(target.value);
    byId("day-before").onclick = () => this.turnTo(dayAfter(this.day, -1));
    byId("day-after").onclick = () => this.turnTo(dayAfter(this.day));
    this.draw(NO_DAY);
  }

  // `view` is where the map then looks: at the "vehicle", at its "day", or where it did.
  async open(vehicleId, { day, view } = {}) {
    this.close();
    const wanted = (this.wanted = {});
    this.vehicleId = byId("chosen").textContent = vehicleId;
    Object.assign(byId("now"), { textContent: "Loading…", className: "" });
    byId("vehicle-day").hidden = true;
    let vehicle = this.fleet.vehicles.get(vehicleId);
    try {
      if (vehicle) this.fleet.lookUp(vehicleId).catch(() => {});
      else vehicle = await this.fleet.lookUp(vehicleId);
    } catch (error) {
      if (this.wanted !== wanted) return;
      if (!day || error.status !== 404) return this.refuse(error);
    }
    if (this.wanted !== wanted) return;
    if (view && vehicle) this.map.setView([vehicle.fix.lat, vehicle.fix.lon], Math.max(this.map.getZoom(), 14), { animate: false });
    this.showNow();
    await this.turnTo(day ?? DAY_FORMAT.format(vehicle.fix.time), { fits: view === "day" });
  }

  close() {
    this.vehicleId = this.wanted = this.day = this.due = undefined;
    this.draw(NO_DAY);
  }

  refuse({ status, message }) {
    const text = status === 404 ? "This vehicle is unknown: no fix has come with that id." : message;
    Object.assign(byId("now"), { textContent: text, className: "trouble" });
    byId("vehicle-day").hidden = true;
    this.day = undefined;
    this.draw(NO_DAY);
  }

  async turnTo(day, { fits = true } = {}) {
    this.day = byId("day").value = day;
    this.onDay(day);
    byId("vehicle-day").hidden = false;
    byId("day-after").disabled = day >= DAY_FORMAT.format(this.fleet.now());
    this.tripTime = this.due = undefined;
    this.draw(NO_DAY);
    byId("trip-count").textContent = "Loading…";
    if ((await this.load()) && fits) this.fit([0, this.fixes.length]);
  }

  // Whether it is shown.
  async load() {
    const wanted = (this.wanted = {}), began = performance.now();
    try {
      const loaded = await this.read(`vehicles/${encodeURIComponent(this.vehicleId)}`);
      await released;
      if (this.wanted !== wanted) return false;
      this.draw(loaded, { isSameDay: true });
      return true;
    } catch (error) {
      if (this.wanted !== wanted) return false;
      if (error.status === 404 && !this.fleet.vehicles.has(this.vehicleId)) this.refuse(error);
      else byId("trip-count").textContent = error.status === 404 ? daySummary([]) : error.message;
      return false;
    } finally {
      // A long day takes the service a while, so it is asked for less often.
      if (this.wanted === wanted) this.due = performance.now() + (this.loaded.places_pending ? 1500 : Math.max(3000, 15 * (performance.now() - began)));
    }
  }

  async read(path) {
    const [start, end] = [this.day, dayAfter(this.day)].map((day) => +new Date(`${day}T00:00`));
    const range = (from, to) => ({ from: new Date(from).toISOString(), to: new Date(to).toISOString() });
    const timeline = await this.service.call(`${path}/timeline`, { query: range(start, end) });
    for (const item of timeline.items) {
      const goesOn = item.end_time === null;
      Object.assign(item, { start: Date.parse(item.start_time), end: goesOn ? this.fleet.now() : Date.parse(item.end_time), goesOn });
    }
    // A trip over midnight is shown whole.
    const trips = timeline.items.filter(({ kind }) => kind === "trip");
    const query = range(least([start, ...trips.map((trip) => trip.start)]), most([end, ...trips.map((trip) => trip.end + 1)]));
    const [{ features }, transitions] = await Promise.all([
      this.service.call(`${path}/track`, { query }), this.service.pages(`${path}/transitions`, query),
    ]);
    return { ...timeline, features, transitions, start, end };
  }

  // Keeps up with a vehicle that is still driving, and with names that were still being looked up.
  async refresh() {
    const vehicle = this.fleet.vehicles.get(this.vehicleId);
    if (!(performance.now() > this.due) || !this.day || this.playback.isPlaying || byId("trips").querySelector(":focus-visible")) return;
    const hasGrown = vehicle && DAY_FORMAT.format(vehicle.fix.time) === this.day && !(vehicle.fix.time <= this.fixes.time.at(-1));
    if (vehicle && this.fleet.mayBeParked(vehicle)) this.fleet.lookUp(vehicle.id).catch(() => {});
    if (hasGrown || this.loaded.places_pending || this.loaded === NO_DAY) await this.load();
    else this.due = performance.now() + 3000;
  }

  showNow() {
    const vehicle = this.fleet.vehicles.get(this.vehicleId);
    if (!vehicle && !this.day) return;
    const stop = this.legs.find(({ kind, start }) => kind === "stop" && start === vehicle?.parked?.since);
    setText(byId("now"), vehicle ? this.fleet.describe(vehicle, stop && placeOf(stop)) : "Not reporting");
    byId("now").className = vehicle ? `dot ${vehicle.state}` : "";
    byId("now").style.setProperty("--tint", `var(--${STATES[vehicle?.state ?? "offline"]})`);
  }

  draw(loaded = this.loaded, options = { isSameDay: loaded === this.loaded }) {
    const ofKind = (wanted) => loaded.items.filter(({ kind }) => kind === wanted), stops = ofKind("stop");
    const day = {
      ...loaded, fixes: fixColumns(loaded.features), standstills: standstillColumns(loaded.transitions),
      trips: columnsOf(ofKind("trip"), "start_time", "end_time", "distance_m", "unseen_m", "idling_s", "avg_speed_kmh", "max_speed_kmh"),
    };
    day.fixes.bridged = silencesInTrips(day.fixes, day.trips);
    Object.assign(this, { loaded, fixes: day.fixes, legs: legsOfDay(loaded.items), marked: undefined });
    const places = stops.map(placeOf);
    this.stops.show({ ...columnsOf(stops, "start_time", "end_time", "lat", "lon", "idling_s"), places }, 0, this.clock);
    this.tracks.show(day.fixes);
    this.highlight(this.legs.find(({ kind, start }) => kind === "trip" && start === this.tripTime));
    byId("trips").replaceChildren(...timelineItems(this.legs, day, this.clock, this));
    setText(byId("trip-count"), daySummary(this.legs));
    setText(byId("places-note"), [loaded.warning && `Stops lack names: ${loaded.warning}.`, loaded.places_credit].filter(Boolean).join(" "));
    this.showFacts(loaded);
    this.playback.show(day.fixes, this.legs, options);
  }

  showFacts({ drivers, attributes }) {
    const { tags } = this.fleet.vehicles.get(this.vehicleId)?.fix ?? {};
    const labels = [drivers.length > 0 && `${drivers.length > 1 ? "Drivers" : "Driver"}: ${drivers.join(", ")}`, tags?.length > 0 && `Tags: ${tags.join(", ")}`];
    setText(byId("labels"), labels.filter(Boolean).join(" · "));
    const facts = Object.entries(attributes).filter(([, value]) => value !== null).map(([name, value]) => {
      if (name === "odometer_m" && isKnown(value)) return ["odometer", distance(value)];
      return [name, typeof value === "string" ? value : JSON.stringify(value)];
    });
    byId("attributes").hidden = !facts.length;
    byId("attributes").querySelector("summary").textContent = counted(facts.length, "attribute");
    byId("attributes").querySelector("dl").replaceChildren(...facts.flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]));
  }

  // The leg that the playback is in.
  markLeg(time) {
    const at = this.legs.findLastIndex(({ kind, start, end }) => kind !== "event" && start <= time && time <= end);
    if (at === this.marked) return;
    this.marked = at;
    const list = byId("trips"), item = list.children[at];
    list.querySelector(".played")?.classList.remove("played");
    item?.classList.add("played");
    if (this.playback.isPlaying || document.activeElement === byId("moment")) item?.scrollIntoView({ block: "nearest" });
  }

  highlight(trip) {
    this.tripTime = trip?.start;
    this.tracks.highlight([0, this.fixes.length], trip && fixesDuring(this.fixes, 0, trip.start, trip.end));
  }

  fit([from, to]) {
    if (from >= to) return;
    const [lat, lon] = [this.fixes.lat, this.fixes.lon].map((column) => column.subarray(from, to));
    this.map.fitBounds([[least(lat), least(lon)], [most(lat), most(lon)]], { padding: [40, 40], maxZoom: 17, animate: false });
  }

  showTrip(_, rows) {
    const trip = this.legs.findLast(({ kind, start }) => kind === "trip" && start <= this.fixes.time[rows[0]]);
    this.highlight(trip);
    this.playback.seek(trip?.start ?? this.fixes.time[0]);
    this.fit(rows);
  }

  showMoment({ start, lat, lon }) {
    markCurrent(byId("trips"), undefined);
    this.highlight(undefined);
    this.playback.seek(start);
    if (isKnown(lat)) this.map.setView([lat, lon], Math.max(this.map.getZoom(), 16), { animate: false });
  }

  pointAt(fix) {
    this.playback.pointAt(fix);
  }
}

function columnsOf(rows, ...names) {
  const number = (value) => (typeof value === "string" ? Date.parse(value) : (value ?? NaN));
  const columns = names.map((name) => [name, Float64Array.from(rows, (row) => number(row[name]))]);
  return { length: rows.length, total: rows.length, vehicle: new Float64Array(rows.length), ...Object.fromEntries(columns) };
}

function fixColumns(spans) {
  const rows = spans.flatMap(({ geometry: { type, coordinates }, properties: { time, speed_kmh } }) =>
    (type === "Point" ? [coordinates] : coordinates)
      .map(([lon, lat], i) => ({ lon, lat, time: time[i], speed_kmh: speed_kmh[i], joined: i > 0 })));
  return columnsOf(rows, "lon", "lat", "time", "speed_kmh", "joined");
}

function standstillColumns(transitions) {
  const rows = transitions.filter(({ state, time, end_time }) => state !== "moving" && end_time !== time)
    .map(({ state, time, end_time }) => ({ start_time: time, end_time, idling: state === "idling" }));
  return columnsOf(rows, "start_time", "end_time", "idling");
}
