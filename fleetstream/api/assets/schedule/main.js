// The schedule's page: a day's timeline and bookings, read again every few seconds.

const REFRESH_MS = 5000;
const PAGE_ROWS = 50;

const view = new View(show);
const board = new Board(view.service);
const timeline = new Timeline(board, choose);
const details = new Details(board, showChange);
const booking = new Booking(board, timeline, showChange);
let legPage = 0, sought;

function understood(linked = view.read()) {
  const isOffered = [...byId("hours").options].some(({ value }) => value === linked.hours);
  const hours = isOffered ? +linked.hours : innerWidth < 760 ? 2 : 6;
  return { ...linked, day: isDay(linked.day) ? linked.day : dayOf(Date.now()), hours, q: linked.q ?? "" };
}

async function show(linked) {
  const asked = understood(linked);
  showDay();
  byId("hours").value = asked.hours;
  byId("find").value = asked.q;
  if (asked.day === board.day) draw();
  else await refresh();
}

function showDay() {
  if (document.activeElement !== byId("day")) byId("day").value = understood().day;
}

async function refresh() {
  const dayBefore = board.day;
  showDay(); // midnight may have passed
  try {
    await board.read(understood().day);
  } catch (error) {
    const stale = board.network ? ` This is the schedule as of ${clock.second(new Date(board.network.now))}.` : "";
    byId("trouble").textContent = `The schedule cannot be read: ${error.message.replace(/\.?$/, ".")}${stale}`;
    return;
  }
  await released;
  byId("trouble").textContent = "";
  draw();
  if (board.day !== dayBefore) timeline.scrollTo(firstOfInterest(), 0.3);
}

function firstOfInterest() {
  if (details.leg) return Date.parse(details.leg.start);
  if (board.day === dayOf(board.now())) return board.now();
  return board.plans.length ? Date.parse(board.plans[0].start) : +new Date(`${board.day}T08:00`);
}

function draw() {
  const asked = understood();
  const hasNetwork = board.network.vertiports.length > 0;
  byId("no-network").hidden = hasNetwork;
  byId("timeline").hidden = byId("bookings").hidden = byId("open-booking").disabled = !hasNetwork;
  if (!hasNetwork) return;
  const hasWords = finder(asked.q), matches = (name) => hasWords(searchable(name));
  const legs = board.plans.filter((plan) => !plan.deadhead);
  details.show(asked.book ? undefined : legs.find((leg) => leg.itinerary_id === asked.itinerary));
  booking.show(Boolean(asked.book));
  drawLanes(board.network.vehicles.filter(({ name }) => matches(name)), asked);
  drawLegs(legs.filter((leg) => matches(leg.vehicle)), asked);
  if (asked.itinerary && !asked.book && !details.leg) seek(asked.itinerary);
}

// The link's booking is not among the day's. It is on another day, or someone else has rerouted or cancelled it.
async function seek(id) {
  if (sought === id) return;
  sought = id;
  const found = await board.service.call(`schedule/itineraries/${encodeURIComponent(id)}`).catch((error) => error);
  sought = undefined;
  // A change that this page has asked for tells of itself.
  if (view.read().itinerary !== id || details.panel.dataset.busy) return;
  if (found instanceof Error) {
    byId("done").textContent = `The link's booking cannot be shown: ${found.message}`;
    if (found.status < 500) view.go({ itinerary: "" }, { replace: true });
    return;
  }
  const leg = loadedLeg(found), day = dayOf(Date.parse(leg.start)), isActive = found.status === "ACTIVE";
  if (!isActive || found.id !== id) tell(isActive ? "Rerouted meanwhile" : "Cancelled meanwhile", leg);
  else if (day === understood().day) return; // the next read has it
  view.go(isActive ? { day, itinerary: found.id } : { itinerary: "" }, { replace: true });
}

// Where there are several pages, the vehicles that have plans come first.
async function drawLanes(vehicles, asked) {
  const busy = new Set(board.plans.map((plan) => plan.vehicle));
  if (vehicles.length > PAGE_ROWS) vehicles.sort((one, other) => busy.has(other.name) - busy.has(one.name));
  const page = Math.min(pageIn(asked.page), Math.max(0, Math.ceil(vehicles.length / PAGE_ROWS) - 1));
  const shown = vehicles.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS);
  timeline.draw(shown, asked);
  fillPager(byId("pager"), page, PAGE_ROWS, vehicles.length, (to) => view.go({ page: to && to + 1 }));
  byId("trip-legend").textContent = board.tripTrouble ? `Trips are not shown: ${board.tripTrouble}` : "Any trip";
  if (await board.readTrips(shown.map(({ name }) => name))) released.then(draw);
}

function drawLegs(legs, { day, itinerary, q }) {
  const text = (title, cell) => ({ title, cell, isText: true });
  const open = (leg) => html("button", { "data-key": leg.itinerary_id, click: () => choose(leg) }, html("bdi", {}, route(leg)));
  const columns = [
    text("Journey", open),
    text("Planned", (leg) => `${timeOn(day, leg.departure)} – ${timeOn(day, leg.arrival)}`),
    text("Status", (leg) => board.badge(leg)),
    text("Vehicle", (leg) => html("bdi", {}, leg.vehicle)),
    text("Load", loadOf),
    { title: "Distance", cell: (leg) => length(leg.distance_m) },
  ];
  if (legPage * PAGE_ROWS >= legs.length) legPage = 0;
  const rows = legs.slice(legPage * PAGE_ROWS, (legPage + 1) * PAGE_ROWS);
  const isCurrent = (leg) => leg.itinerary_id === itinerary;
  const late = legs.filter((leg) => board.lateness(leg)).length;
  byId("tally").textContent = legs.length ? `${whole(legs.length)} on ${weekday(midnight(day))}${late ? `, ${whole(late)} late` : ""}` : "";
  const none = q ? "No booking of this day matches the search." : "Nothing is booked on this day.";
  refill(byId("legs"), legs.length ? sheet(columns, rows, { isCurrent }) : html("p", { class: "empty" }, none));
  fillPager(byId("leg-pager"), legPage, PAGE_ROWS, legs.length, (to) => {
    legPage = to;
    draw();
  });
}

function choose(leg) {
  byId("done").textContent = "";
  view.go({ day: board.day, itinerary: leg.itinerary_id, book: "" });
  timeline.reveal(Date.parse(leg.start));
  byId("details-title").focus({ preventScroll: true });
}

function tell(done, leg) {
  byId("done").textContent = `${done}: ${route(leg)} with ${leg.vehicle}, ${clock.period(new Date(leg.departure), new Date(leg.arrival))}.`;
}

async function showChange(done, itinerary) {
  const leg = loadedLeg(itinerary);
  const day = dayOf(Date.parse(leg.start));
  tell(done, leg);
  history.pushState(null, "", view.link({ day, book: "", itinerary: itinerary.status === "ACTIVE" && itinerary.id }));
  byId("day").value = day;
  await refresh();
  timeline.reveal(Date.parse(leg.start));
  byId(details.leg ? "details-title" : "open-booking").focus({ preventScroll: true });
}

function closePanel() {
  const { itinerary, book } = view.read();
  if (!itinerary && !book) return;
  view.go({ itinerary: "", book: "" });
  const bar = !book && byId("lanes").querySelector(`[data-key="${CSS.escape(itinerary)}"]`);
  (bar || byId("open-booking")).focus({ preventScroll: true });
}

const goToDay = (day) => view.go({ day, itinerary: "" });
byId("earlier").onclick = () => goToDay(daysAfter(understood().day, -1));
byId("later").onclick = () => goToDay(daysAfter(understood().day, 1));
byId("day").onchange = ({ target }) => isDay(target.value) && goToDay(target.value);
byId("today").onclick = () => {
  goToDay("");
  if (board.network) timeline.scrollTo(board.now(), 0.3);
};
byId("hours").onchange = ({ target }) => view.go({ hours: target.value }, { replace: true });
byId("find").oninput = ({ target }) => view.go({ q: target.value, page: "" }, { replace: true });
byId("open-booking").onclick = () => view.go({ book: "1", itinerary: "" });
for (const button of document.querySelectorAll(".close")) button.onclick = closePanel;
addEventListener("keydown", ({ key }) => key === "Escape" && closePanel());
addEventListener("resize", () => board.network && draw());

(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (!document.hidden) await refresh();
  }
})();
