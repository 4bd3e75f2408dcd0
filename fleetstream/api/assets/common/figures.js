// Lengths and speeds in the chosen units, and days in the browser's zone.

const NONE = "–";
const MILE_KM = 1.609344;
const orNone = (format) => (value) => (isKnown(value) ? format(value) : NONE);
const asChosen = (km) => (inMiles() ? km / MILE_KM : km);
const length = orNone((m) => {
  const shown = asChosen(m / 1000);
  return `${shown < 999.95 ? shown.toFixed(1) : whole(shown)} ${inMiles() ? "mi" : "km"}`;
});
const pace = orNone((kmh) => `${whole(asChosen(kmh))} ${inMiles() ? "mph" : "km/h"}`);
const lasting = orNone((seconds) => (seconds ? duration(seconds) : "0 min"));

const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const clock = new Clock(ZONE);
const weekday = new Intl.DateTimeFormat("en-GB", { weekday: "short", day: "numeric", month: "short" }).format;

// A day is text, as 2025-06-02.
const midnight = (day) => new Date(`${day}T00:00`);
const wallClock = (time) => new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
const dayOf = (time) => wallClock(time).slice(0, 10);
const daysAfter = (day, count) => new Date(Date.parse(day) + count * 86_400_000).toISOString().slice(0, 10);
const isDay = (text) => /^(19[7-9]|2[01]\d)\d-\d\d-\d\d$/.test(text) && isKnown(Date.parse(text)) && daysAfter(text, 0) === text;

// The time, with its day unless that is `day`.
function timeOn(day, time) {
  const at = new Date(time);
  return dayOf(at) === day ? clock.minute(at) : `${clock.day(at)}, ${clock.minute(at)}`;
}
