// Events in words, and their feed, newest first.

const MOST_EVENTS_SHOWN = 100, MOST_EVENTS_OF_A_KIND = 1000;
const lasting = (word, { duration_s }) => (isKnown(duration_s) ? ` ${word} ${duration(duration_s)}` : "");
const STATUS_WORDS = new Map([["OFFLINE", "went offline"], ["ONLINE", "is back online"]]);
// Each type's kind, which the feed is filtered by, its colour, and its words.
const TELLINGS = {
  GEOFENCE_ENTER: ["fences", "fence", (_, fence) => `entered ${fence}`],
  GEOFENCE_EXIT: ["fences", "stationary", (event, fence) => `left ${fence}${lasting("after", event)}`],
  GEOFENCE_CROSS: ["fences", "fence", (_, fence) => `crossed ${fence}`],
  IDLING_START: ["idling", "idling", () => "is idling"],
  IDLING_END: ["idling", "stationary", (event) => `stopped idling${lasting("after", event)}`],
  DRIVER_STATUS_CHANGE: ["status", "unknown", ({ status }) => STATUS_WORDS.get(status) ?? `is ${status}`],
  TRIP_START: ["trips", "moving", () => "began a trip"],
  TRIP_END: ["trips", "parked", (event) => `ended a trip of ${distance(event.distance_m)}${lasting("in", event)}`],
  OVERSPEED_START: ["alerts", "alarm", (event) => `is over the limit of ${speed(event.speed_limit_kmh)}`],
  OVERSPEED_END: ["alerts", "stationary", (event) => `was over ${speed(event.speed_limit_kmh)}${lasting("for", event)}${upTo(event.max_speed_kmh)}`],
  IGNITION_ON: ["drivers", "unknown", () => "turned the ignition on"],
  IGNITION_OFF: ["drivers", "stationary", () => "turned the ignition off"],
  DRIVER_CHANGE: ["drivers", "unknown", (event) => `changed driver from ${event.previous_driver_id} to ${event.driver_id}`],
  ALARM: ["alerts", "alarm", (event) => `raised an alarm: ${event.alarm}`],
};

class EventFeed {
  events = new Map();
  items = new Map();

  constructor(clock, link, { fenceNameOf, isShown, onChoose }) {
    Object.assign(this, { clock, fenceNameOf, isShown, onChoose, form: byId("find-events") });
    const { events, about } = this.form.elements;
    this.form.onsubmit = (event) => event.preventDefault();
    this.form.oninput = () => {
      link.set({ events: events.value, about: about.value });
      this.draw();
    };
    byId("events").onkeydown = (event) => {
      const item = event.target.closest("li"), next = { ArrowDown: item?.nextSibling, ArrowUp: item?.previousSibling }[event.key];
      next?.firstChild.focus();
      if (next) event.preventDefault();
    };
  }

  follow(link) {
    const { events, about } = this.form.elements;
    [events.value, about.value] = [link.get("events"), link.get("about")];
    if (events.selectedIndex < 0) events.value = "";
    this.draw();
  }

  // An event may come again, corrected or retracted.
  add(events) {
    for (const event of events.filter(({ type }) => type in TELLINGS)) {
      const known = this.events.get(event.event_id);
      // One from the history has no revision. It may be behind the socket, so it replaces only its like.
      if (known?.event.revision && !(event.revision > known.event.revision)) continue;
      this.events.set(event.event_id, { event, time: Date.parse(event.time), kind: TELLINGS[event.type][0] });
    }
    if (this.events.size > 20 * MOST_EVENTS_OF_A_KIND) this.newest(); // nothing is drawn while the page is hidden
  }

  // All that a list of the history has after `since`. What it had before and now lacks was retracted.
  addStored(list, events, since) {
    const ids = new Set(events.map(({ event_id }) => event_id));
    for (const [id, { storedIn, time }] of this.events) if (storedIn === list && time > since && !ids.has(id)) this.events.delete(id);
    this.add(events);
    for (const id of ids) if (this.events.has(id)) this.events.get(id).storedIn = list;
  }

  // Each kind has its own room, so that a busy fleet's trips do not push out its alarms.
  newest() {
    const counts = {};
    return [...this.events.values()].sort((a, b) => b.time - a.time).filter(({ kind, event }) => {
      counts[kind] = (counts[kind] ?? 0) + 1;
      return counts[kind] <= MOST_EVENTS_OF_A_KIND || !this.events.delete(event.event_id);
    });
  }

  draw() {
    const { events: { value: wanted }, about: { value: about } } = this.form.elements, hasWords = finder(about), items = new Map();
    for (const entry of this.newest()) {
      const { event, time, kind } = entry;
      if (items.size === MOST_EVENTS_SHOWN) break;
      if (event.retracted || (wanted && kind !== wanted) || !this.isShown(event.vehicle_id)) continue;
      const words = TELLINGS[event.type][2](event, event.fence_id && this.fenceNameOf(event.fence_id));
      if (about && entry.words !== words) Object.assign(entry, { words, text: searchable(`${event.vehicle_id} ${words}`) });
      if (about && !hasWords(entry.text)) continue;
      const key = `${event.event_id} ${time} ${words}`;
      items.set(key, this.items.get(key) ?? this.itemOf(event, time, words));
    }
    // Items that are in place stay, so that a click on one is not lost.
    const list = byId("events");
    for (const [key, item] of this.items) if (!items.has(key)) item.remove();
    [...items.values()].forEach((item, at) => list.children[at] === item || list.insertBefore(item, list.children[at] ?? null));
    // The feed is one stop for Tab, and the arrows go through it.
    [...items.values()].forEach((item, at) => item.firstChild.tabIndex === (at ? -1 : 0) || (item.firstChild.tabIndex = at ? -1 : 0));
    list.dataset.empty = this.events.size ? "No recent event matches." : "Nothing has happened yet.";
    this.items = items;
  }

  itemOf(event, time, words) {
    return html("li", {}, html(
      "button", { class: "dot", style: `--tint: var(--${TELLINGS[event.type][1]})`, click: () => this.onChoose(event) },
      html("span", {}, html("b", {}, html("bdi", {}, event.vehicle_id)), ` ${words}`),
      html("time", {}, this.clock.second(time)),
    ));
  }
}
