"use strict";
const byId = (id) => document.getElementById(id);
const { name: fileName, header, rows, classes } = JSON.parse(byId("sheet").textContent);
const search = byId("search");
const MOST_LISTED = 200;
// Nobody tells what a picture shows in less time.
const SHORTEST_LOOK_MS = 250;
// Where names hold digits, those are needed for the search.
const hasDigitKeys = !classes.some((each) => /\d/.test(each.name));
const simple = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().replace(/[_-]/g, " ").trim();
const byCell = new Map(classes.map((each) => [each.cell, each]));
let listed = [];
let marked = -1;
let lastClick = -Infinity;

for (const each of classes) {
  each.names = simple(each.name).split(", ");
  each.shown = each.hint ? `${each.name} (${each.hint})` : each.name;
  // Not by the neighbours that a hint names, which are other classes.
  each.simple = simple(each.shown.replace(/, next to .*/s, ""));
}

// A label that was changed in the sheet since is newer than the one that the browser kept.
function restore() {
  for (const row of rows) {
    row.label = row.cell;
    try {
      const kept = JSON.parse(localStorage.getItem(`eacp-1 ${row.key}`));
      const isUsable = kept && (kept.label === "" || byCell.has(kept.label));
      if (isUsable && kept.over === row.cell) row.label = kept.label;
    } catch {
      byId("trouble").hidden = false;
    }
  }
}

function setLabel(cell) {
  const row = rows[current];
  row.label = cell;
  try {
    localStorage.setItem(`eacp-1 ${row.key}`, JSON.stringify({ label: cell, over: row.cell }));
  } catch {
    byId("trouble").hidden = false;
  }
}

function choose(choice) {
  if (!choice) return;
  setLabel(choice.cell);
  show(current + 1);
}

// The second half of a double click would fall on the next picture. A touch screen does not count its taps.
function click(event, choice) {
  const isRepeat = event.detail > 1 || event.timeStamp - lastClick < SHORTEST_LOOK_MS;
  lastClick = event.timeStamp;
  if (isRepeat) search.focus({ preventScroll: true });
  else choose(choice);
}

function clear() {
  setLabel("");
  show(current);
}

function show(number) {
  current = Math.max(0, Math.min(rows.length - 1, number));
  const row = rows[current];
  byId("picture").src = row.picture || "data:,";
  // The file's name is left out, as a folder may be named for a prediction.
  byId("caption").textContent = `Picture ${current + 1} of ${rows.length}` + (row.picture ? "" : `: ${row.id}`);
  byId("label").textContent = row.label ? (byCell.get(row.label)?.shown ?? row.typed) : "none yet";
  byId("progress").textContent = `${rows.filter((each) => each.label).length} of ${rows.length} labelled`;
  for (const [place, button] of [...byId("strip").children].entries()) {
    button.classList.toggle("done", Boolean(rows[place].label));
    button.setAttribute("aria-current", place === current);
  }
  search.value = "";
  search.focus({ preventScroll: true });
  list();
}

// From the best way for a name to match to the worst: "cat" is a tabby cat sooner than a catamaran.
const MATCHES = [
  (name, query) => name === query,
  (name, query) => name.endsWith(` ${query}`),
  (name, query) => ` ${name} `.includes(` ${query} `),
  (name, query) => name.startsWith(query),
  (name, query) => name.includes(` ${query}`),
  () => true,
];

function rank(each, query) {
  if (each.name === search.value.trim()) return -2;
  if (each.names.join(", ") === query) return -1;
  const kind = MATCHES.findIndex((matches) => each.names.some((name) => matches(name, query)));
  // A class's first name beats another's synonym: ImageNet's spiny lobster is also a crayfish.
  return 2 * kind + !MATCHES[kind](each.names[0], query);
}

function list() {
  const query = simple(search.value);
  const words = query.split(" ");
  const found = classes.filter((each) => words.every((word) => each.simple.includes(word)));
  const better = (one, other) => rank(one, query) - rank(other, query) || one.names[0].length - other.names[0].length;
  listed = (search.value ? found.sort(better) : found).slice(0, MOST_LISTED);
  // Always in the list, above all when a search finds nothing. It is never marked unasked, lest a typo choose it.
  const hasMatch = listed.length > 0;
  listed.push(...classes.filter((each) => each.isNone && !listed.includes(each)));
  const items = listed.map((each, place) => {
    const item = document.createElement("li");
    item.textContent = each.shown;
    item.setAttribute("role", "option");
    item.classList.toggle("chosen", each.cell === rows[current].label);
    if (hasDigitKeys) item.dataset.key = place < 10 ? (place + 1) % 10 : "";
    item.onclick = (event) => click(event, each);
    return item;
  });
  const note = !found.length ? "No class matches." : found.length > MOST_LISTED ? "Type to find the others." : "";
  byId("classes").replaceChildren(...items, note);
  // With nothing typed nothing is marked, so that a stray Enter gives no label.
  mark(search.value && hasMatch ? 0 : -1);
}

function mark(place) {
  marked = Math.min(listed.length - 1, place);
  [...byId("classes").children].forEach((item, other) => item.setAttribute("aria-selected", other === marked));
  byId("classes").children[Math.max(0, marked)]?.scrollIntoView({ block: "nearest" });
}

function save() {
  const text = header + rows.map((row) => row.before + row.label + row.after).join("");
  const link = document.createElement("a");
  // Excel reads UTF-8 as such only after a byte-order mark.
  link.href = URL.createObjectURL(new Blob([/[^\0-\x7f]/.test(text) ? "\ufeff" : "", text], { type: "text/csv" }));
  link.download = fileName;
  link.click();
}

function actionFor(event) {
  const { key } = event;
  if (event.ctrlKey || event.metaKey) return key === "s" && save;
  if (event.altKey || event.isComposing) return null;
  if (key === "Enter") return event.target.tagName !== "BUTTON" && (() => event.repeat || choose(listed[marked]));
  if (key === "ArrowDown") return () => mark(marked + 1);
  if (key === "ArrowUp") return () => mark(Math.max(0, marked - 1));
  if (key === "Escape") return () => show(current);
  if (hasDigitKeys && /^\d$/.test(key)) return () => event.repeat || choose(listed[(Number(key) + 9) % 10]);
  if (search.value) return null;
  return { ArrowLeft: () => show(current - 1), ArrowRight: () => show(current + 1), Delete: clear }[key];
}

document.addEventListener("keydown", (event) => {
  const action = actionFor(event);
  if (action) {
    event.preventDefault();
    action();
  } else if (event.key.length === 1 && event.key !== " " && !event.ctrlKey && !event.metaKey) {
    search.focus();
  }
});
window.addEventListener("storage", () => {
  restore();
  show(current);
});
search.oninput = list;
byId("save").onclick = save;
byId("clear").onclick = clear;
byId("previous").onclick = () => show(current - 1);
byId("next").onclick = () => show(current + 1);
byId("digits").hidden = !hasDigitKeys;
for (const place of rows.keys()) {
  const button = byId("strip").appendChild(document.createElement("button"));
  button.textContent = place + 1;
  button.onclick = () => show(place);
}

restore();
let current = Math.max(0, rows.findIndex((row) => !row.label));
show(current);
