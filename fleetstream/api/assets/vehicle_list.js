// The list of vehicles, with its search, filters and order, and the counts by state.

const STATE_ORDER = Object.keys(STATES);
const speedNow = ({ state, fix }) => (state === "offline" ? -1 : (fix.speed_kmh ?? -1));
// What each order goes by. Ties stay in the order of their names.
const ORDERS = {
  "": undefined,
  "-id": (_, at) => -at,
  state: ({ state }) => STATE_ORDER.indexOf(state),
  "-speed": (vehicle) => -speedNow(vehicle),
  "-time": ({ fix }) => -fix.time,
  time: ({ fix }) => fix.time,
  driver: (vehicle) => wordsOf(vehicle).driverKey,
};
const FILTERS = ["q", "state", "tag", "driver", "sort"]; // as the form and the link name them

function wordsOf(vehicle) {
  const { driver_id, tags } = vehicle.fix;
  vehicle.words ??= { text: searchable(vehicle.id, driver_id ?? "", ...(tags ?? [])), driverKey: driver_id ? sortKey(driver_id) : "\uffff" };
  return vehicle.words;
}

class VehicleList {
  byName = [];

  constructor(fleet, link, onChoose) {
    Object.assign(this, { fleet, link, form: byId("find") });
    const { q, state, tag, driver } = this.form.elements;
    this.rows = new Rows(byId("vehicle-rows"), q, { describe: (vehicle) => this.describe(vehicle), onChoose });
    this.form.oninput = byId("sort").oninput = () => this.changed();
    this.form.onsubmit = (event) => {
      event.preventDefault();
      if (q.value.trim()) onChoose(this.bestMatch(q.value));
    };
    this.offer(tag, ({ tags }) => tags ?? []);
    this.offer(driver, ({ driver_id }) => (driver_id ? [driver_id] : []));
    this.counters = STATE_ORDER.map((name) => {
      const click = () => {
        state.value = state.value === name ? "" : name;
        this.changed();
      };
      return html("button", { class: `dot ${name}`, style: `--tint: var(--${STATES[name]})`, click }, html("b", {}, "0"), ` ${name}`);
    });
    byId("counts").append(...this.counters);
    byId("clear-filters").onclick = () => {
      for (const field of [q, state, tag, driver]) field.value = "";
      this.changed();
      q.focus();
    };
  }

  // A fleet may have thousands of drivers, so the choices are made only when they are asked for.
  offer(select, valuesOf) {
    select.onfocus = select.onpointerdown = () => {
      const { value } = select, values = new Set(value ? [value] : []);
      for (const { fix } of this.fleet.vehicles.values()) for (const one of valuesOf(fix)) values.add(one);
      if (select.length - 1 === values.size && [...select.options].every((option, at) => !at || values.has(option.value))) return;
      const keyed = [...values].map((one) => [sortKey(one), one]).sort(([a], [b]) => compare(a, b));
      const options = document.createDocumentFragment();
      for (const [, one] of keyed) options.append(new Option(one, one));
      select.replaceChildren(select.options[0], options);
      select.value = value;
    };
  }

  follow(link) {
    const fields = this.form.elements;
    for (const name of ["tag", "driver"]) {
      const value = link.get(name);
      if (![...fields[name].options].some((option) => option.value === value)) fields[name].add(new Option(value, value));
    }
    for (const name of FILTERS) {
      fields[name].value = link.get(name);
      if (fields[name].selectedIndex < 0) fields[name].value = "";
    }
    this.update();
  }

  wanted() {
    return Object.fromEntries(FILTERS.map((name) => [name, this.form.elements[name].value]));
  }

  changed() {
    this.link.set(this.wanted());
    this.update({ fromTop: true });
  }

  // An id that is not in the list may still have a history, so the service has the last word.
  bestMatch(words) {
    if (this.fleet.vehicles.has(words.trim())) return words.trim();
    const { items } = this.rows, loose = loosely(words);
    return (items.find(({ id }) => loosely(id) === loose) ?? items[0])?.id ?? words.trim();
  }

  hasLabels({ tags, driver_id }) {
    return (!this.tag || Boolean(tags?.includes(this.tag))) && (!this.driver || driver_id === this.driver);
  }

  // The filters hold for the map too. The search only narrows the list.
  update(options) {
    const { fleet } = this, { q, state, tag, driver, sort } = this.wanted();
    if (this.arrivals !== fleet.arrivals) this.byName = [...fleet.vehicles.values()].sort((a, b) => compare(a.key, b.key));
    Object.assign(this, { arrivals: fleet.arrivals, tag, driver });
    const counts = Object.fromEntries(STATE_ORDER.map((name) => [name, 0])), hasWords = finder(q), matches = [];
    for (const vehicle of this.byName) {
      const passes = this.hasLabels(vehicle.fix);
      if (passes) counts[vehicle.state]++;
      const isShown = passes && (!state || vehicle.state === state);
      if (isShown !== vehicle.isShown) Object.assign(vehicle, { isShown }) && fleet.onChange();
      if (isShown && (!q || hasWords(wordsOf(vehicle).text))) matches.push(vehicle);
    }
    const keys = ORDERS[sort] && matches.map(ORDERS[sort]);
    const sorted = keys ? each([0, keys.length]).sort((a, b) => compare(keys[a], keys[b])).map((at) => matches[at]) : matches;
    this.rows.show(sorted, options);

    STATE_ORDER.forEach((name, at) => {
      setText(this.counters[at].firstChild, whole(counts[name]));
      Object.assign(this.counters[at], { hidden: name === "unknown" && !counts[name] && state !== name, ariaPressed: String(state === name) });
    });
    const [all, isNarrowed] = [counted(this.byName.length, "vehicle"), Boolean(q || state || tag || driver)];
    setText(byId("listed"), isNarrowed ? `${whole(matches.length)} of ${all}` : all);
    byId("clear-filters").hidden = !isNarrowed;
    byId("no-vehicle").hidden = matches.length > 0 || !isNarrowed;
  }

  describe(vehicle) {
    const { driver_id, tags } = vehicle.fix;
    const detail = [driver_id, ...(tags ?? []), ownStatus(vehicle.fix)].filter(Boolean).join(" · ");
    return { tint: STATES[vehicle.state], title: vehicle.id, figure: this.fleet.doing(vehicle), detail };
  }

  // Only the history knows when a vehicle parked, so it is asked for the rows in view, one at a time.
  async findParked() {
    const tried = new Set(), isDue = (vehicle) => vehicle.state === "offline" && !tried.has(vehicle) && this.fleet.mayBeParked(vehicle);
    for (let next; (next = this.rows.inView().find(isDue)); ) {
      tried.add(next);
      await this.fleet.lookUp(next.id).catch((error) => error.status === 404 || Promise.reject(error));
      this.rows.draw();
    }
  }
}
