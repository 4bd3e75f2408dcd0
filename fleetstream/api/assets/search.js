// How names are searched.

// So that "van 7" finds VAN-007, as in the route.
const loosely = (text) => text.toLowerCase().replace(/[^\p{L}\p{N}]+|(?<![0-9])0+(?=[0-9])/gu, "");
const searchable = (...texts) => `${texts.join("\n").toLowerCase()}\n${texts.map(loosely).join("\n")}`;
function finder(words) {
  const [plain, loose] = [words.trim().toLowerCase(), loosely(words)];
  return (text) => text.includes(plain) || (loose !== "" && text.includes(loose));
}
