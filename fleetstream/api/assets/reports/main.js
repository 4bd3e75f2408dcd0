// The page of reports: the link says which, and the service works it out.

const PAGE_ROWS = 50;
const FETCHED_ROWS = 1000;
const monthOf = (day) => `${day.slice(0, 8)}01`;
// By name, its title and, from today, its first and last day.
const PERIODS = {
  today: ["Today", (today) => [today, today]],
  yesterday: ["Yesterday", (today) => [daysAfter(today, -1), daysAfter(today, -1)]],
  week: ["Last 7 days", (today) => [daysAfter(today, -6), today]],
  "30-days": ["Last 30 days", (today) => [daysAfter(today, -29), today]],
  month: ["This month", (today) => [monthOf(today), today]],
  "last-month": ["Last month", (today) => [monthOf(daysAfter(monthOf(today), -1)), daysAfter(monthOf(today), -1)]],
};
const FRESH_MS = 60_000;

const filters = byId("filters");
const fields = filters.elements;
const view = new View(show);
let fetched;

// What a link leaves out, or gets wrong, is as usual.
function understood(linked) {
  const report = Object.hasOwn(KINDS, linked.report) ? linked.report : "vehicles";
  const hasDays = isDay(linked.from) && isDay(linked.to);
  const period = hasDays ? "" : Object.hasOwn(PERIODS, linked.period) ? linked.period : "week";
  const [from, to] = hasDays ? [linked.from, linked.to].sort() : PERIODS[period][1](dayOf(Date.now()));
  const isColumn = KINDS[report].columns.some(({ name }) => name === linked.sort?.replace(/^-/, ""));
  return { ...linked, report, period, from, to, sort: isColumn ? linked.sort : KINDS[report].sort, page: pageIn(linked.page) };
}

function queryOf({ from, to, sort, tag, vehicle, fence }) {
  const query = { from, to: daysAfter(to, 1), timezone: ZONE, sort, tag, vehicle, fence };
  return Object.fromEntries(Object.entries(query).filter(([, value]) => value));
}

async function show(linked) {
  const asked = understood(linked);
  showChoices(asked);
  const first = asked.page * PAGE_ROWS;
  const query = { ...queryOf(asked), cursor: first - (first % FETCHED_ROWS), limit: FETCHED_ROWS };
  const key = JSON.stringify([asked.report, query]);
  if (fetched?.key !== key || Date.now() > fetched.until) {
    fetched = { key, until: Date.now() + FRESH_MS, answer: view.service.call(`reports/${asked.report}`, { query }) };
  }
  const own = fetched;
  byId("report").ariaBusy = true;
  const answer = await own.answer.catch((error) => error);
  if (own !== fetched) return;
  const hasFailed = answer instanceof Error;
  byId("report").ariaBusy = false;
  byId("report").hidden = hasFailed;
  byId("trouble").textContent = hasFailed ? answer.message : "";
  if (hasFailed) own.until = 0;
  else if (asked.page && first >= answer.count) view.go({ page: "" }, { replace: true });
  else showReport(asked, answer, answer.items.slice(first % FETCHED_ROWS).slice(0, PAGE_ROWS));
}

function showChoices(asked) {
  for (const name of ["period", "from", "to", "tag", "vehicle"]) {
    // Setting a date that is being typed would start it again.
    const isTyping = fields[name].type === "date" && fields[name] === document.activeElement;
    if (!isTyping) fields[name].value = asked[name] ?? "";
  }
  // In place, since pressing one is what ends the typing of a tag.
  for (const tab of byId("kinds").children) {
    const { report } = tab.dataset;
    Object.assign(tab, { href: view.link({ report, sort: "", page: "", fence: "" }), ariaCurrent: report === asked.report ? "page" : null });
  }
}

function showReport(asked, { count, totals, subtotals }, rows) {
  const kind = KINDS[asked.report];
  const total = ({ name, title, format }) => html("div", {}, html("dt", {}, title), html("dd", {}, format(totals[name])));
  const chart = asked.report === "fences" ? chartByFence : chartByDay;
  const onSort = (sort) => view.go({ sort, page: "" });
  byId("summary").hidden = !subtotals.length;
  refill(byId("figures"), ...kind.totals.map(total));
  refill(byId("chart"), ...chart(subtotals, kind.chart, asked, byId("report").clientWidth - 32));
  refill(byId("rows"), count ? sheet(kind.columns, rows, { sort: asked.sort, onSort }) : nothing(kind, asked));
  fillPager(byId("pager"), asked.page, PAGE_ROWS, count, (page) => view.go({ page: page && page + 1 }));
  const unseenNote = totals.unseen_m >= LEAST_UNSEEN_M ? ` Another ${length(totals.unseen_m)} lie over jumps and long silences.` : "";
  byId("meaning").textContent = `${kind.meaning}${unseenNote} Days and times are those of ${ZONE}.`;
}

function nothing(kind, { from, to, tag, vehicle }) {
  const when = from === to ? `on ${clock.date(midnight(from))}` : `from ${clock.date(midnight(from))} to ${clock.date(midnight(to))}`;
  const which = [tag && `the tag “${tag}”`, vehicle && `the id “${vehicle}”`].filter(Boolean).join(" and ");
  return html("p", { class: "empty" }, `${kind.none} ${when}${which && `, among vehicles with ${which}`}.`);
}

async function download({ target: button }) {
  const asked = understood(view.read());
  const query = new URLSearchParams({ ...queryOf(asked), format: "csv", units: inMiles() ? "mi" : "km" });
  if (button.ariaBusy === "true") return;
  button.ariaBusy = true;
  try {
    const headers = { Authorization: `Bearer ${await view.service.key()}` };
    const reply = await fetch(`api/reports/${asked.report}?${query}`, { headers });
    if (!reply.ok) throw new Error((await reply.json()).message);
    const href = URL.createObjectURL(await reply.blob());
    html("a", { href, download: `${asked.report}_${asked.from}_${asked.to}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), FRESH_MS);
  } catch (error) {
    byId("trouble").textContent = `The download failed: ${error.message}`;
  }
  button.ariaBusy = false;
}

function changeFilter({ target: { name, value } }) {
  if (name === "period") return view.go({ period: value, from: "", to: "", page: "" });
  if (name === "tag" || name === "vehicle") return view.go({ [name]: value, page: "" });
  const [from, to] = [fields.from.value, fields.to.value];
  if (isDay(from) && isDay(to)) view.go({ period: "", from: from > to ? value : from, to: from > to ? value : to, page: "" });
}

fields.period.append(
  ...Object.entries(PERIODS).map(([value, [title]]) => html("option", { value }, title)),
  html("option", { value: "", disabled: "" }, "Chosen days"),
);
byId("kinds").append(...Object.entries(KINDS).map(([report, { title }]) => html("a", { "data-report": report }, title)));
filters.onchange = changeFilter;
filters.onsubmit = (event) => event.preventDefault();
for (const field of [fields.tag, fields.vehicle]) field.oninput = (event) => field.value || changeFilter(event);
byId("download").onclick = download;
