// The schedule as it was last read, and what a dispatcher would say of a plan.

const TASK_POLL_MS = 1000;
const TRIPS_FRESH_MS = 30_000;
const secondsBetween = (earlier, later) => (Date.parse(later) - Date.parse(earlier)) / 1000;
const route = (plan) => `${plan.origin} → ${plan.target}`;
const loadedLeg = ({ plans }) => plans.find((plan) => !plan.deadhead);

class Board {
  network = undefined;
  plans = [];
  trips = new Map(); // by vehicle

  constructor(service) {
    this.service = service;
  }

  // By the service's clock, which the plans follow.
  now() {
    return Date.now() + this.skewMs;
  }

  // A read that a later one overtakes ends with that one.
  async read(day) {
    const range = { from: midnight(day).toISOString(), to: midnight(daysAfter(day, 1)).toISOString() };
    this.reading = Promise.all([this.service.call("schedule/network"), this.service.pages("schedule/plans", range)])
      .then(([network, plans]) => ({ day, network, plans, skewMs: Date.parse(network.now) - Date.now() }));
    let awaited, news;
    while (awaited !== this.reading) news = await (awaited = this.reading);
    Object.assign(this, news);
  }

  // Whether there is news. Trips come from the history, without which the rest still works.
  async readTrips(vehicles) {
    const key = JSON.stringify([this.day, vehicles]);
    if (!vehicles.length || (key === this.tripsKey && Date.now() < this.tripsUntil)) return false;
    Object.assign(this, { tripsKey: key, tripsUntil: Date.now() + TRIPS_FRESH_MS });
    const days = { from: daysAfter(this.day, -1), to: daysAfter(this.day, 1), timezone: ZONE, limit: 10_000, sort: "-start_time" };
    const query = [...Object.entries(days), ...vehicles.map((name) => ["vehicle", name])];
    const answer = await this.service.call("reports/trips", { query }).catch((error) => error);
    if (key !== this.tripsKey) return false;
    this.tripTrouble = answer.message;
    this.trips = byMember(answer.items ?? [], "vehicle_id");
    return true;
  }

  // Gives the itinerary, once a scheduler has done the task.
  async change(path, request, onQueued) {
    let task = await this.service.call(`schedule/${path}`, request);
    while (task.status === "QUEUED") {
      onQueued("No scheduler has done this yet. It stays queued until one does.");
      await new Promise((resolve) => setTimeout(resolve, TASK_POLL_MS));
      task = await this.service.call(`schedule/tasks/${task.task_id}`);
    }
    if (!task.itinerary) throw new Error(task.detail ?? `The task was rejected: ${task.rationale}.`);
    return task.itinerary;
  }

  // Seconds, or 0 within the tolerance.
  lateness(plan) {
    const late = secondsBetween(plan.arrival, plan.actual_arrival ?? plan.expected_arrival ?? plan.arrival);
    return late > this.network.late_after_s ? late : 0;
  }

  badge(plan) {
    const late = this.lateness(plan);
    const isPast = Date.parse(plan.end) < this.now();
    const [text, tone] = {
      READY: late ? ["Expected"] : [isPast ? "Not seen to leave" : "Planned", ""],
      BOARDING: ["At the origin", "active"],
      IN_FLIGHT: ["Under way", "active"],
      FINISHED: ["Arrived", "good"],
    }[plan.status];
    const delay = `${plan.status === "READY" ? "" : ","} ${duration(late)} late`;
    return html("span", { class: `state ${late ? "bad" : tone}` }, late ? text + delay : text);
  }
}

function byMember(rows, name) {
  const groups = new Map();
  for (const row of rows) groups.get(row[name])?.push(row) ?? groups.set(row[name], [row]);
  return groups;
}

function loadOf({ persons, kg }) {
  return [persons && counted(persons, "person"), kg && `${kg.toLocaleString("en")} kg`].filter(Boolean).join(", ") || NONE;
}

function whereabouts({ seen, kind }) {
  if (!seen) return kind;
  return seen.away_m ? `${length(seen.away_m)} from ${seen.nearest}` : `at ${seen.nearest}`;
}

// Runs a panel's action once at a time, and says in the panel what went wrong.
async function attempt(panel, action) {
  const say = (message) => (panel.querySelector(".trouble").textContent = message.replace(/^./, (first) => first.toUpperCase()));
  if (panel.dataset.busy) return;
  panel.dataset.busy = true;
  say("");
  await action(say).then(() => say(""), (error) => say(error.message));
  delete panel.dataset.busy;
  panel.querySelector(".trouble").scrollIntoView({ block: "nearest" });
}

function listVertiports(form, { vertiports }) {
  for (const select of [form.elements.origin, form.elements.target]) {
    const chosen = select.value;
    select.replaceChildren(...vertiports.map(({ name }) => html("option", { value: name }, name)));
    if (chosen) select.value = chosen;
  }
}
