// What the page knows of each vehicle, and how it says so.

const STATES = { moving: "moving", idling: "idling", stationary: "parked", unknown: "unknown", offline: "offline" }; // with their colours
const TRAIL_FIXES = 24, LONGEST_GLIDE_MS = 5000;
const OLDEST_ROLL_MS = 10_000; // the service may answer from a read that it made a little earlier
const isStill = ({ state }) => state !== "moving" && state !== "idling";
const ownStatus = ({ status }) => (status === "OFFLINE" || status === "ONLINE" ? undefined : status);

class Fleet {
  vehicles = new Map();
  arrivals = 0; // changes whenever a vehicle comes or goes
  glideUntil = 0;
  clockAheadMs = 0;

  constructor(service, clock, ttlMs) {
    Object.assign(this, { service, clock, ttlMs, onChange: () => {} });
  }

  // By the service's clock, since the browser's may be wrong.
  now() {
    return Date.now() + this.clockAheadMs;
  }

  choose(id) {
    this.chosen = id;
    this.onChange();
  }

  // Fixes may come in any order.
  takeFixes(fixes) {
    const now = performance.now();
    for (const fix of fixes) {
      const known = this.vehicles.get(fix.vehicle_id);
      if (fix.time < known?.fix.time) continue;
      // For a client that is behind, a retraction can overtake its fix.
      if (fix.time === known?.retraction?.time && fix.revision < known.retraction.revision) continue;
      const isOff = fix.status === "OFFLINE" || (fix.time === known?.fix.time && known.isOff);
      if (known?.fix.status !== "OFFLINE") fix.status ??= known?.fix.status;
      this.put(fix, isOff, now).pushed = now;
    }
    this.onChange();
  }

  // A stored position may go back, since a newer one was a spike; but not past what was pushed while it was read.
  takeStored(positions, asked) {
    const now = performance.now();
    for (const position of positions) {
      const known = this.vehicles.get(position.vehicle_id);
      if (!(this.isFresh(known, asked) && position.time <= known.fix.time)) this.put(position, !position.online, now);
    }
    this.onChange();
  }

  isFresh(vehicle, asked) {
    return vehicle?.pushed > asked - OLDEST_ROLL_MS;
  }

  put(fix, isOff, now) {
    const id = fix.vehicle_id, to = [mercatorX(fix.lon), mercatorY(fix.lat)];
    let vehicle = this.vehicles.get(id);
    if (!vehicle) {
      vehicle = { id, key: sortKey(id), fix, trail: [to], from: to, to, since: now, glideMs: 1, angle: 0, isShown: true };
      this.vehicles.set(id, vehicle);
      this.arrivals++;
    } else if (fix.time > vehicle.fix.time && Math.abs(to[0] - vehicle.to[0]) <= 0.5) {
      const from = placeAt(vehicle, now);
      if (to[0] !== from[0] || to[1] !== from[1]) vehicle.angle = Math.atan2(to[1] - from[1], to[0] - from[0]);
      vehicle.trail = [...vehicle.trail.slice(-TRAIL_FIXES), from];
      Object.assign(vehicle, { from, to, since: now, glideMs: Math.min(fix.time - vehicle.fix.time, LONGEST_GLIDE_MS) });
      this.glideUntil = Math.max(this.glideUntil, now + vehicle.glideMs);
    } else if (to[0] !== vehicle.to[0] || to[1] !== vehicle.to[1]) {
      Object.assign(vehicle, { trail: [to], from: to, to });
    }
    if (fix.driver_id !== vehicle.fix.driver_id || `${fix.tags}` !== `${vehicle.fix.tags}`) vehicle.words = undefined;
    // It may have driven between two fixes. The chosen one is asked about again soon, and should not flicker meanwhile.
    if (fix.time !== vehicle.fix.time && (id !== this.chosen || !isStill(fix))) vehicle.parked = undefined;
    Object.assign(vehicle, { fix, isOff });
    vehicle.state = this.stateOf(vehicle);
    return vehicle;
  }

  stateOf({ fix, isOff }) {
    if (isOff || fix.time + this.ttlMs <= this.now()) return "offline";
    return fix.state in STATES ? fix.state : "unknown";
  }

  // Vehicles go offline as time passes, with no word from anyone.
  age() {
    for (const vehicle of this.vehicles.values()) {
      const state = this.stateOf(vehicle);
      if (state !== vehicle.state) Object.assign(vehicle, { state }) && this.onChange();
    }
  }

  // The page may never have had the fix before one that was retracted, so it asks.
  retract(fixes) {
    for (const fix of fixes) {
      const known = this.vehicles.get(fix.vehicle_id);
      if (!known) continue;
      if (!(fix.time < known.retraction?.time)) known.retraction = fix;
      Object.assign(known, { trail: [known.to], from: known.to });
      if (fix.time === known.fix.time) this.lookUp(known.id, { goesBack: true }).catch(() => {});
    }
    this.onChange();
  }

  keepOnly(isKept) {
    for (const [id, vehicle] of this.vehicles) if (!isKept(vehicle) && this.vehicles.delete(id)) this.arrivals++;
    this.onChange();
  }

  setStatus(id, status, time) {
    const known = this.vehicles.get(id);
    if (!known || time < known.fix.time) return;
    Object.assign(known, { isOff: status === "OFFLINE", pushed: performance.now() }).fix.status = status;
    known.state = this.stateOf(known);
    this.onChange();
  }

  // Since when it is parked, and its position if the page has none. Throws a 404 for one that is not known.
  async lookUp(id, { goesBack = false } = {}) {
    const asked = performance.now(), before = this.vehicles.get(id), shown = before?.fix, state = before?.state;
    const latest = await this.service.call(`vehicles/${encodeURIComponent(id)}/latest`).then(withTime, (error) => {
      if (error.status === 404) this.keepOnly((vehicle) => vehicle.fix !== shown || (!goesBack && this.isFresh(vehicle, asked)));
      throw error;
    });
    if (goesBack && this.vehicles.get(id)?.fix === shown) this.put(latest, !latest.online, performance.now());
    this.takeStored([latest], asked);
    const vehicle = this.vehicles.get(id);
    vehicle.parked = { since: Date.parse(latest.parked_since), asOf: (shown ?? latest).time, state: state ?? vehicle.state };
    return vehicle;
  }

  mayBeParked({ fix, parked, state }) {
    return isStill(fix) && (parked?.asOf !== fix.time || parked.state !== state);
  }

  when(time) {
    const { clock } = this, isToday = clock.date(time) === clock.date(this.now());
    const day = Math.abs(this.now() - time) < 300 * 86_400_000 ? clock.day : clock.date;
    return isToday ? clock.minute(time) : `${day(time)}, ${clock.minute(time)}`;
  }

  doing({ fix, state, parked }) {
    if (isKnown(parked?.since)) return `parked since ${this.when(parked.since)}`;
    if (state === "offline") return `last seen ${this.when(fix.time)}`;
    if (state === "moving" && isKnown(fix.speed_kmh)) return speed(fix.speed_kmh);
    return state === "unknown" ? "online" : state;
  }

  describe(vehicle, place) {
    const { fix, state, parked } = vehicle;
    const heard = state !== "offline" ? `heard at ${this.clock.second(fix.time)}` : isKnown(parked?.since) && `last seen ${this.when(fix.time)}`;
    const status = state === "offline" ? "offline" : ownStatus(fix);
    return [this.doing(vehicle) + (place ? ` at ${place}` : ""), status, heard].filter(Boolean).join(" · ");
  }
}

// Each vehicle glides to its newest fix.
function placeAt({ from, to, since, glideMs }, now) {
  const share = Math.max(0, Math.min(1, (now - since) / glideMs));
  return [from[0] + (to[0] - from[0]) * share, from[1] + (to[1] - from[1]) * share];
}
