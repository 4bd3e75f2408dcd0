// Figures and times as text.

const UNKNOWN = "unknown";
const isKnown = (value) => Number.isFinite(value);
const orUnknown = (format) => (value) => (isKnown(value) ? format(value) : UNKNOWN);

const wholeNumbers = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const whole = orUnknown(wholeNumbers.format);
const counted = (count, one, many = `${one}s`) => `${whole(count)} ${count === 1 ? one : many}`;
// Kilometres, until a page calls `use`.
const shownUnits = {
  name: "km", perHour: "km/h", inKm: 1,
  use(name) {
    Object.assign(this, name === "mi" ? { name, perHour: "mph", inKm: 1.609344 } : { name: "km", perHour: "km/h", inKm: 1 });
  },
  of(km) { return km / this.inKm; },
};
const speed = orUnknown((kmh) => `${whole(shownUnits.of(kmh))} ${shownUnits.perHour}`);
const distance = orUnknown((m) => {
  const shown = shownUnits.of(m / 1000);
  return `${shown < 999.95 ? shown.toFixed(1) : whole(shown)} ${shownUnits.name}`;
});
const LEAST_UNSEEN_M = 50; // less would read as 0.0 km
const unseen = (m) => (m >= LEAST_UNSEEN_M ? ` + ${distance(m)} unseen` : "");
const UNSEEN_MEANS = "Unseen distance is the straight line over a jump or a long silence. It is not in the distance.";
const percent = (share) => (share > 0 && share < 0.001 ? "under 0.1%" : `${(share * 100).toFixed(1)}%`);

const duration = orUnknown((seconds) => {
  const minutes = Math.round(seconds / 60);
  if (seconds < 59.5) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 6000) return `${Math.floor(minutes / 60)} h ${String(minutes % 60).padStart(2, "0")} min`;
  return `${whole(minutes / 60)} h`;
});

class Clock {
  constructor(timeZone) {
    const format = (parts) => new Intl.DateTimeFormat("en-GB", { timeZone, ...parts }).format;
    this.date = format({ day: "numeric", month: "short", year: "numeric" });
    this.day = format({ day: "numeric", month: "short" });
    this.minute = format({ timeStyle: "short" });
    this.second = format({ timeStyle: "medium" });
  }

  period(start, end, day = this.day) {
    const endDay = this.date(start) === this.date(end) ? "" : `${day(end)}, `;
    return `${day(start)}, ${this.minute(start)} – ${endDay}${this.minute(end)}`;
  }
}
