// A lane for each vehicle: its plans, under them how each went, and under that every trip that it made.

const HOUR_MS = 3_600_000;
const TICK_MINUTES = [5, 10, 15, 30, 60, 120, 180, 360];
const TICK_PX = 64;

class Timeline {
  constructor(board, choose) {
    Object.assign(this, { board, choose, scroller: byId("scroller") });
  }

  draw(vehicles, { hours, itinerary }) {
    const { day, plans } = this.board;
    const middle = this.hours !== hours && this.dayMs ? this.middle() : undefined;
    Object.assign(this, { hours, itinerary, startMs: +midnight(day), dayMs: midnight(daysAfter(day, 1)) - midnight(day) });
    byId("lanes").style.setProperty("--screens", hours === 24 ? 1 : this.dayMs / HOUR_MS / hours);
    const ofVehicle = byMember(plans, "vehicle");
    const lanes = vehicles.map((vehicle) => this.lane(vehicle, ofVehicle.get(vehicle.name) ?? []));
    refill(byId("lanes"), this.axis(), ...(lanes.length ? lanes : [html("p", { class: "empty" }, "No vehicle has that name.")]));
    this.preview(this.offer);
    if (middle) this.scrollTo(middle, 0.5);
  }

  // Shows where an offer would go, or with none, takes that away.
  preview(offer) {
    this.offer = offer;
    for (const bar of byId("lanes").querySelectorAll(".offered")) bar.remove();
    const lane = [...byId("lanes").children].find((lane) => offer && lane.dataset.vehicle === offer.plans[0].vehicle);
    const bar = (plan) => html("span", { class: `plan offered ${plan.deadhead ? "deadhead" : ""}`, style: this.place(plan.start, plan.end) });
    lane?.lastChild.append(...offer.plans.map(bar));
  }

  // Puts a time so far across the view.
  scrollTo(timeMs, across) {
    this.scroller.scrollLeft = ((timeMs - this.startMs) / this.dayMs) * this.dayPx() - across * this.viewPx();
  }

  reveal(timeMs) {
    if (Math.abs(timeMs - this.middle()) > 0.4 * this.hours * HOUR_MS) this.scrollTo(timeMs, 0.3);
  }

  middle() {
    return this.startMs + ((this.scroller.scrollLeft + this.viewPx() / 2) / this.dayPx()) * this.dayMs;
  }

  viewPx() {
    return this.scroller.clientWidth - parseFloat(getComputedStyle(this.scroller).getPropertyValue("--name-width"));
  }

  dayPx() {
    return this.viewPx() * byId("lanes").style.getPropertyValue("--screens");
  }

  place(from, to) {
    const share = (time) => (100 * (new Date(time) - this.startMs)) / this.dayMs;
    return `--from: ${share(from)}%; --width: ${Math.max(0, share(to) - share(from))}%`;
  }

  axis() {
    const tickMs = 60_000 * (TICK_MINUTES.find((minutes) => (minutes / 60 / this.hours) * this.viewPx() >= TICK_PX) ?? 360);
    byId("lanes").style.setProperty("--tick", `${(100 * tickMs) / this.dayMs}%`);
    const now = this.board.now();
    const labels = [];
    for (let at = this.startMs; at < this.startMs + this.dayMs; at += tickMs) {
      const nowPx = ((now - at) / this.dayMs) * this.dayPx();
      if (nowPx < -22 || nowPx > 62) labels.push(html("time", { style: this.place(at, at + tickMs) }, clock.minute(at)));
    }
    labels.push(html("span", { class: "now", style: this.place(now, now) }, clock.minute(now)));
    const name = html("div", { class: "name" }, weekday(this.startMs));
    return html("div", { class: "lane axis", "aria-hidden": true }, name, html("div", { class: "hours" }, ...labels));
  }

  lane(vehicle, plans) {
    const { day, trips } = this.board;
    const link = html("a", { href: mapLink(vehicle.name, day), "data-key": `map ${vehicle.name}`, title: `${vehicle.name} on the map` }, html("bdi", {}, vehicle.name));
    const seen = vehicle.seen ? `${whereabouts(vehicle)}, at ${clock.minute(new Date(vehicle.seen.time))}` : undefined;
    const driven = (trip) => this.mark("driven", trip.start_time, trip.end_time, `A trip of ${length(trip.distance_m)}`);
    return html(
      "div",
      { class: "lane", role: "group", "aria-label": vehicle.name, "data-vehicle": vehicle.name },
      html("div", { class: "name" }, link, html("small", { title: seen }, whereabouts(vehicle))),
      html(
        "div",
        { class: "hours" },
        html("div", { class: "past", style: this.place(this.startMs - HOUR_MS, Math.min(this.board.now(), this.startMs + 2 * this.dayMs)) }),
        ...(trips.get(vehicle.name) ?? []).map(driven),
        ...plans.flatMap((plan) => [this.bar(plan), ...this.outcome(plan)]),
      ),
    );
  }

  bar(plan) {
    const times = `${timeOn(this.board.day, plan.departure)} to ${timeOn(this.board.day, plan.arrival)}`;
    const label = `${plan.deadhead ? "Empty: " : ""}${route(plan)}, ${times}`;
    const place = { style: this.place(plan.start, plan.end), title: label };
    if (plan.deadhead) return html("span", { class: "plan deadhead", role: "img", ...place });
    const isChosen = plan.itinerary_id === this.itinerary;
    const state = { "aria-label": label, "aria-current": isChosen || undefined, "data-key": plan.itinerary_id };
    return html("button", { class: "plan loaded", click: () => this.choose(plan), ...place, ...state }, html("bdi", {}, route(plan)));
  }

  outcome(plan) {
    const now = this.board.now();
    const isLate = this.board.lateness(plan) > 0;
    const isUnderWay = plan.status === "IN_FLIGHT";
    const marks = [];
    if (plan.actual_departure || plan.actual_arrival) {
      const until = plan.actual_arrival ?? (isUnderWay ? now : plan.actual_departure);
      marks.push(this.mark(isLate ? "late" : "made", plan.actual_departure ?? until, until, route(plan)));
    }
    if (plan.expected_arrival && (isUnderWay || !plan.deadhead)) {
      const leaves = isUnderWay ? now : Date.parse(plan.expected_arrival) - 1000 * secondsBetween(plan.departure, plan.arrival);
      marks.push(this.mark("expected", leaves, plan.expected_arrival, `Expected: ${route(plan)}`));
    }
    return marks;
  }

  mark(kind, from, to, what) {
    const title = `${what}, ${timeOn(this.board.day, from)} to ${timeOn(this.board.day, to)}`;
    return html("i", { class: kind, role: "img", title, style: this.place(from, to) });
  }
}
