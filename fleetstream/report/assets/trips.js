// The chosen vehicle's trips, a card each, with its stops and alerts between them.

const FIRST_TRIPS = 12, FIRST_LINES = 4, MOST_FIRST_LINES = 30;

function showTrips(report, vehicle, clock, map) {
  const { leading, legs } = legsOf(report, vehicle, clock, map);
  const total = report.vehicles.trips[vehicle];
  const [list, more] = [byId("trips"), byId("more-trips")];
  byId("chosen").textContent = report.vehicle_ids[vehicle];
  byId("trip-count").textContent =
    legs.length < total ? `the longest ${whole(legs.length)} of ${counted(total, "trip")}` : counted(total, "trip");
  list.replaceChildren();
  map.pointAt(undefined);
  if (!total) list.append(html("p", { class: "card empty" }, "This vehicle made no trip."));
  list.append(...lineList(leading));

  let shown = 0;
  more.onclick = () => {
    const next = legs.slice(shown, shown + Math.min(Math.max(FIRST_TRIPS, shown), 500));
    for (const { row, during, following } of next) {
      list.append(html("div", {}, tripCard(report, row, during, clock, map), ...lineList(following)));
    }
    shown += next.length;
    more.hidden = shown === legs.length;
  };
  more.onclick();
}

// A leg is a trip, the lines on its card, and those between it and the next card.
function legsOf(report, vehicle, clock, map) {
  const { trips, stops } = report, [first, last] = rowsOf(trips, vehicle);
  const rows = each([first, last]), during = rows.map(() => []), before = [[], ...rows.map(() => [])];
  const stopped = each(rowsOf(stops, vehicle))
    .map((i) => ({ time: stops.start_time[i], isStop: true, line: () => stopLine(stops, i, clock, map) }));
  for (const entry of [...stopped, ...alertsOf(report, vehicle, clock)].sort((a, b) => a.time - b.time)) {
    const row = firstAtLeast(trips.end_time, entry.time + (entry.isStop ? 1 : 0), first, last);
    const isOnCard = !entry.isStop && row < last && trips.start_time[row] <= entry.time;
    (isOnCard ? during : before)[row - first].push(entry);
  }
  return { leading: before[0], legs: rows.map((row, at) => ({ row, during: during[at], following: before[at + 1] })) };
}

// No element if there are no lines, and the first few, with those up to an urgent one, until the rest are asked for.
function lineList(entries) {
  if (!entries.length) return [];
  const first = Math.max(FIRST_LINES, entries.slice(0, MOST_FIRST_LINES).findLastIndex(({ isUrgent }) => isUrgent) + 1);
  const lines = (some) => some.map(({ line }) => line());
  const list = html("ul", { class: "lines" }, ...lines(entries.slice(0, first)));
  const click = (event) => {
    event.stopPropagation();
    list.lastChild.remove();
    for (const line of lines(entries.slice(first))) list.append(line);
  };
  const rest = entries.length - first;
  if (rest > 0) list.append(html("li", {}, html("button", { click }, `and ${whole(rest)} more`)));
  return [list];
}

function tripCard(report, row, alerts, clock, map) {
  const { trips, fixes } = report;
  const [vehicle, start, end] = [trips.vehicle[row], trips.start_time[row], trips.end_time[row]];
  const idling = trips.idling_s[row];
  const known = Object.entries({ mean: trips.avg_speed_kmh[row], top: trips.max_speed_kmh[row] }).filter(([, kmh]) => isKnown(kmh));
  const speeds = known.length
    ? `${known.map(([name, kmh]) => `${name} ${whole(shownUnits.of(kmh))}`).join(", ")} ${shownUnits.perHour}` : "speed unknown";
  const notSeen = unseen(trips.unseen_m[row]);
  const readout = html("span", {}, speeds);
  const onPoint = (fix) => {
    readout.textContent =
      fix === undefined ? speeds : `${clock.second(fixes.time[fix])} · ${speed(fixes.speed_kmh[fix])}`;
    map.pointAt(fix);
  };
  const click = ({ currentTarget }) => {
    markCurrent(byId("trips"), currentTarget);
    map.showTrip(vehicle, fixesDuring(fixes, vehicle, start, end));
    byId("map").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  return html(
    "article",
    { class: "card trip", click },
    html("div", { class: "head" },
      html("h3", {}, html("button", { title: "Show on the map" }, clock.period(start, end))),
      html("span", { class: idling > 0 ? "idled" : "unknown" }, `idling ${duration(idling)}`)),
    html("div", { class: "figures" },
      html("span", { title: notSeen ? UNSEEN_MEANS : undefined },
        `${distance(trips.distance_m[row])}${notSeen} in ${duration((end - start) / 1000)}`),
      readout),
    speedChart(report, { vehicle, start, end, topKmh: trips.max_speed_kmh[row] || 0 }, clock, onPoint),
    ...lineList(alerts),
  );
}
