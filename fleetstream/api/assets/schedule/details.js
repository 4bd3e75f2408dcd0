// One booking: its plan beside what came of it, and the ways to change it.

class Details {
  constructor(board, onChanged) {
    Object.assign(this, { board, onChanged, panel: byId("details") });
    for (const name of ["reroute", "cancel"]) {
      byId(`open-${name}`).onclick = () => this.openForm(byId(name).hidden && name);
      byId(name).onsubmit = (event) => {
        event.preventDefault();
        attempt(this.panel, (say) => this[name](say));
      };
    }
  }

  show(leg) {
    const isOther = leg?.id !== this.leg?.id;
    this.leg = leg;
    this.panel.hidden = !leg;
    if (!leg) return;
    byId("details-title").replaceChildren(html("bdi", {}, route(leg)));
    refill(byId("facts"), html("p", {}, this.board.badge(leg)), this.times(leg), this.facts(leg));
    byId("actions").hidden = !leg.can_change;
    if (isOther || !leg.can_change) this.openForm(undefined);
    if (isOther) this.panel.querySelector(".trouble").textContent = "";
  }

  times(leg) {
    const at = (time) => (time ? timeOn(this.board.day, time) : NONE);
    const expected = leg.expected_arrival && html("span", { class: "faint" }, `about ${at(leg.expected_arrival)}`);
    const rows = [
      ["Loading", at(leg.start), ""],
      ["Departure", at(leg.departure), at(leg.actual_departure)],
      ["Arrival", at(leg.arrival), expected ?? at(leg.actual_arrival)],
    ];
    return sheet(["", "Planned", "Actual"].map((title, nth) => ({ title, cell: (row) => row[nth] })), rows);
  }

  facts(leg) {
    const pad = (end) => html("bdi", {}, leg[`${end}_pad`] ? `${leg[end]}, pad ${leg[`${end}_pad`]}` : leg[end]);
    const vehicle = this.board.network.vehicles.find(({ name }) => name === leg.vehicle);
    const empty = this.board.plans.filter((plan) => plan.deadhead && plan.itinerary_id === leg.itinerary_id);
    const facts = {
      Vehicle: html("a", { href: mapLink(leg.vehicle, this.board.day), "data-key": "map" }, html("bdi", {}, leg.vehicle)),
      "Last seen": vehicle?.seen && `${whereabouts(vehicle)}, ${timeOn(this.board.day, vehicle.seen.time)}`,
      From: pad("origin"),
      To: pad("target"),
      Distance: length(leg.distance_m),
      Load: loadOf(leg),
      "Empty legs": empty.map((plan) => `${route(plan)} at ${timeOn(this.board.day, plan.departure)}`).join("; "),
      "Booked by": html("bdi", {}, leg.user_id),
    };
    const known = Object.entries(facts).filter(([, fact]) => fact);
    return html("dl", {}, ...known.flatMap(([name, fact]) => [html("dt", {}, name), html("dd", {}, fact)]));
  }

  openForm(name) {
    for (const other of ["reroute", "cancel"]) {
      byId(other).hidden = other !== name;
      byId(`open-${other}`).ariaExpanded = other === name;
    }
    if (name === "reroute") {
      const fields = byId("reroute").elements;
      listVertiports(byId("reroute"), this.board.network);
      for (const field of ["origin", "target", "kind"]) fields[field].value = this.leg[field];
      fields.from.value = wallClock(Date.parse(this.leg.start));
    }
    if (name) byId(name).scrollIntoView({ block: "nearest" });
  }

  async reroute(say) {
    const { from, ...body } = Object.fromEntries(new FormData(byId("reroute")));
    if (from !== wallClock(Date.parse(this.leg.start))) body.from = new Date(from || this.board.now()).toISOString();
    this.onChanged("Rerouted", await this.board.change(`itineraries/${this.leg.itinerary_id}/reroute`, { method: "POST", body }, say));
  }

  async cancel(say) {
    this.onChanged("Cancelled", await this.board.change(`itineraries/${this.leg.itinerary_id}`, { method: "DELETE" }, say));
  }
}
