// A day's timeline as a list: trips, stops and silences, each with what happened during it.

const lengthOf = ({ start, end }) => duration((end - start) / 1000);
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const placeOf = ({ fence_id, place }) => (fence_id ? fenceName(fence_id, place !== fence_id && place) : place);
const overlapMs = (a, b) => Math.min(a.end, b.end) - Math.max(a.start, b.start);

// An event, or a silence that is mostly within a trip or a stop, goes into that one's `during`.
function legsOfDay(items) {
  const legs = items.filter(({ kind }) => kind === "trip" || kind === "stop").map((item) => ({ ...item, during: [] }));
  const ended = new Set(items.filter(({ type }) => type === "OVERSPEED_END").map(({ start, duration_s }) => Math.round(start - 1000 * duration_s)));
  const alone = [];
  for (const item of items) {
    if (item.kind === "trip" || item.kind === "stop" || (item.type === "OVERSPEED_START" && ended.has(item.start))) continue;
    const holds = (leg) => (item.kind === "event" ? overlapMs(leg, item) >= 0 : !item.goesOn && 2 * overlapMs(leg, item) > item.end - item.start);
    (legs.find(holds)?.during ?? alone).push(item);
  }
  return [...legs, ...alone].sort((a, b) => a.start - b.start);
}

// `day` has the columns that the report's parts draw from. `journey` is told what is clicked.
function timelineItems(legs, day, clock, journey) {
  const at = (time) => (time >= day.start && time < day.end ? clock.minute(time) : `${clock.day(time)}, ${clock.minute(time)}`);
  const period = (item) => (item.goesOn ? `since ${at(item.start)}` : `${at(item.start)} – ${at(item.end)}`);
  const silent = (item) => `No signal for ${lengthOf(item)}`;

  const line = (item) => {
    const isEvent = item.kind === "event";
    const words = isEvent ? TELLINGS[item.type][2](item, placeOf(item)) : silent(item);
    const tint = item.type === "OVERSPEED_END" ? "alarm" : isEvent ? TELLINGS[item.type][1] : "offline";
    const click = (event) => {
      event.stopPropagation();
      journey.showMoment(item);
    };
    return html("li", { class: `happening ${tint}`, style: `--tint: var(--${tint})` },
      html("button", { click }, capitalised(words)), html("time", {}, at(item.start)));
  };
  const lines = (items) => items.map((item) => ({ line: () => line(item), isUrgent: TELLINGS[item.type]?.[0] === "alerts" }));
  const heading = (item, title, ...details) => html("button", { class: "leg", click: () => journey.showMoment(item) },
    html("b", {}, html("bdi", {}, title)), html("time", {}, period(item)), html("small", {}, details.filter(Boolean).join(" · ")));

  let trips = 0;
  const parts = {
    trip(trip) {
      const card = tripCard(day, trips++, lines(trip.during), { ...clock, period: () => period(trip) }, journey);
      if (day.drivers.length > 1 && trip.drivers.length) card.querySelector(".figures").after(html("small", {}, `Driven by ${trip.drivers.join(", ")}`));
      return [card];
    },
    stop(stop) {
      const silentMs = sum(stop.during.filter(({ kind }) => kind === "silence").map((silence) => overlapMs(stop, silence)));
      return [
        heading(stop, placeOf(stop) ?? `${stop.lat.toFixed(4)}, ${stop.lon.toFixed(4)}`, `Stop of ${lengthOf(stop)}`,
          stop.idling_s > 0 && `idling ${duration(stop.idling_s)}`, silentMs > 0 && `no signal for ${duration(silentMs / 1000)}`),
        ...lineList(lines(stop.during.filter(({ kind }) => kind === "event"))),
      ];
    },
    silence: (silence) => [heading(silence, silent(silence))],
    event: (event) => [html("ul", { class: "lines" }, line(event))],
  };
  return legs.map((leg) => html("li", { class: `is-${leg.kind}` }, ...parts[leg.kind](leg)));
}

function daySummary(legs) {
  const [trips, stops] = ["trip", "stop"].map((wanted) => legs.filter(({ kind }) => kind === wanted));
  if (!trips.length) return stops.length ? "No trip" : "Nothing on this day";
  const driven = `${distance(sum(trips.map((trip) => trip.distance_m)))} in ${duration(sum(trips.map(({ start, end }) => end - start)) / 1000)}`;
  return `${counted(trips.length, "trip")} · ${driven} · ${counted(stops.length, "stop")}`;
}
