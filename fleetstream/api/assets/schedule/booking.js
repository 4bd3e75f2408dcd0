// Asking for offers, and booking one.

class Booking {
  constructor(board, timeline, onChanged) {
    Object.assign(this, { board, timeline, onChanged, panel: byId("booking"), form: byId("wish") });
    this.form.onsubmit = (event) => {
      event.preventDefault();
      attempt(this.panel, () => this.find());
    };
    this.form.oninput = () => this.list([]); // they answer another question
  }

  show(isOpen) {
    if (isOpen === !this.panel.hidden) return;
    this.panel.hidden = !isOpen;
    this.list([]);
    if (!isOpen) return;
    const { origin, target, from } = this.form.elements;
    listVertiports(this.form, this.board.network);
    if (origin.value === target.value) target.selectedIndex = (origin.selectedIndex + 1) % target.length;
    from.value = this.board.day > dayOf(this.board.now()) ? `${this.board.day}T08:00` : "";
    this.panel.querySelector(".trouble").textContent = "";
    origin.focus();
  }

  async find() {
    const { from, ...query } = Object.fromEntries([...new FormData(this.form)].filter(([, value]) => value));
    const soonest = this.board.now() + (this.board.network.notice_s + 60) * 1000;
    if (new Date(from) > soonest) query.from = new Date(from).toISOString();
    this.list([]);
    this.list((await this.board.service.call("schedule/offers", { query })).items);
    byId("offers").firstChild.scrollIntoView({ block: "nearest" });
  }

  list(offers) {
    byId("offers").replaceChildren(...offers.map((offer) => this.item(offer)));
    this.timeline.preview(offers[0]);
    if (offers.length) this.point(offers[0]);
  }

  point(offer) {
    this.timeline.preview(offer);
    const { start } = loadedLeg(offer);
    if (dayOf(Date.parse(start)) === this.board.day) this.timeline.reveal(Date.parse(start));
  }

  item(offer) {
    const leg = loadedLeg(offer);
    const emptyM = offer.plans.reduce((sum, plan) => sum + (plan.deadhead ? plan.distance_m : 0), 0);
    const times = `${timeOn(this.board.day, leg.departure)} – ${timeOn(dayOf(Date.parse(leg.departure)), leg.arrival)}`;
    const book = () => attempt(this.panel, async (say) =>
      this.onChanged("Booked", await this.board.change("itineraries", { method: "POST", body: offer }, say)));
    return html(
      "li",
      { mouseenter: () => this.point(offer), focusin: () => this.point(offer) },
      html(
        "div", {},
        html("b", {}, times), " · ", html("bdi", {}, leg.vehicle),
        html("small", {}, `${length(leg.distance_m)} by ${leg.kind}${emptyM ? `, and ${length(emptyM)} empty` : ""}`),
      ),
      html("button", { class: "button", "aria-label": `Book ${leg.vehicle}`, click: book }, "Book"),
    );
  }
}
