// Each report: its columns, its totals, what its chart shows, and what its figures mean.

const figure = (name, title, format, meter) => ({ name, title, format, meter, cell: (row) => format(row[name]) });
const words = (name, title, cell) => ({ name, title, cell, isText: true });
const place = (name, title) => words(name, title, (row) => (row[name] === null ? NONE : html("bdi", {}, row[name])));
const vehicleLink = (href) => words("vehicle_id", "Vehicle", (row) => html("a", { href: href(row) }, html("bdi", {}, row.vehicle_id)));

const ON_MAP = vehicleLink((row) => mapLink(row.vehicle_id, row.date));
const inReport = (report) => vehicleLink((row) => view.link({ report, vehicle: row.vehicle_id, fence: "", sort: "", page: "" }));
const BEGAN = words("start_time", "Began", (row) => `${weekday(midnight(row.date))}, ${timeOn(row.date, row.start_time)}`);
const ENDED = words("end_time", "Ended", (row) => (row.end_time ? timeOn(row.date, row.end_time) : "not yet"));
const WHERE = words("place", "Place", (row) =>
  row.place === null ? html("span", { class: "faint" }, `${row.lat.toFixed(4)}, ${row.lon.toFixed(4)}`) : html("bdi", {}, row.place));
const DISTANCE = figure("distance_m", "Distance", length, "chosen");
const DRIVING = figure("driving_s", "Driving", lasting);
const IDLING = figure("idling_s", "Idling", lasting, "idling");
const TOP_SPEED = figure("max_speed_kmh", "Top speed", pace);
const VEHICLES = figure("vehicles", "Vehicles", whole);
const WORK = [DISTANCE, DRIVING, IDLING, figure("trips", "Trips", whole), TOP_SPEED];
const time = (title, meter) => figure("duration_s", title, lasting, meter);
const tally = (title, meter) => figure("rows", title, whole, meter);

const OF_WORK = {
  totals: [VEHICLES, ...WORK],
  chart: DISTANCE,
  none: "No vehicle reported",
  meaning: "Driving is the time on trips, with their waits. Idling is standing with the ignition on, and is – where a tracker does not report that.",
};
const KINDS = {
  vehicles: { title: "Vehicles", columns: [inReport("days"), ...WORK], sort: "-distance_m", ...OF_WORK },
  days: { title: "Days", columns: [ON_MAP, words("date", "Day", (row) => weekday(midnight(row.date))), ...WORK], sort: "-date", ...OF_WORK },
  trips: {
    title: "Trips",
    columns: [ON_MAP, BEGAN, ENDED, place("from_place", "From"), place("to_place", "To"), time("Time"), DISTANCE, IDLING, TOP_SPEED],
    sort: "-start_time",
    totals: [tally("Trips"), VEHICLES, DISTANCE, time("Time"), IDLING, TOP_SPEED],
    chart: tally("Trips", "chosen"),
    none: "No trip began",
    meaning: "A trip counts whole on the day that it began. A place is the smallest fence around a stop.",
  },
  stops: {
    title: "Stops",
    columns: [ON_MAP, BEGAN, ENDED, WHERE, time("Time", "stationary"), IDLING],
    sort: "-start_time",
    totals: [tally("Stops"), time("Time"), IDLING],
    chart: tally("Stops", "fleet"),
    none: "No stop began",
    meaning: "A stop counts whole on the day that it began. Draw a fence on the map to give a place a name.",
  },
  fences: {
    title: "Fences",
    columns: [place("fence", "Fence"), inReport("fences"), figure("visits", "Visits", whole), time("Time inside", "fence"), figure("longest_s", "Longest visit", lasting)],
    sort: "-duration_s",
    totals: [figure("visits", "Visits", whole), VEHICLES, time("Time inside")],
    chart: time("Time inside", "fence"),
    none: "No vehicle was in a fence",
    meaning: "Only the part of a visit that lies in these days counts. Where fences overlap, each counts the time.",
  },
  overspeed: {
    title: "Overspeed",
    columns: [
      ON_MAP, BEGAN, WHERE, time("Time", "alarm"), figure("speed_limit_kmh", "Limit", pace),
      figure("max_speed_kmh", "Top speed", (kmh) => html("span", { class: "over" }, pace(kmh))),
    ],
    sort: "-start_time",
    totals: [tally("Times"), time("Time over"), TOP_SPEED],
    chart: tally("Overspeed", "alarm"),
    none: "No vehicle went over a speed limit",
    meaning: "The limit is that of a fence, or else the setting rules.speed_limit_kmh. With neither, nothing is overspeed.",
  },
};
