"use strict";
const byId = (id) => document.getElementById(id);
const { name: fileName, header, rows, classes } = JSON.parse(byId("sheet").textContent);
const search = byId("search");
const MOST_LISTED = 200;
// Where names hold digits, those are needed for the search.
const hasDigitKeys = !classes.some((each) => /\d/.test(each.name));
const simple = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().replace(/[_-]/g, " ").trim();
const byCell = new Map(classes.map((each) => [each.cell, each]));
let listed = [];
let marked = -1;

for (const each of classes) each.simple = simple(each.name);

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
  byId("label").textContent = row.label ? (byCell.get(row.label)?.name ?? row.typed) : "none yet";
  byId("progress").textContent = `${rows.filter((each) => each.label).length} of ${rows.length} labelled`;
  for (const [place, button] of [...byId("strip").children].entries()) {
    button.classList.toggle("done", Boolean(rows[place].label));
    button.setAttribute("aria-current", place === current);
  }
  search.value = "";
  search.focus({ preventScroll: true });
  list();
}

function list() {
  const query = simple(search.value);
  const words = query.split(" ");
  const rank = (each) => {
    const names = [each.simple, ...each.simple.split(", ")];
    if (each.name === search.value.trim()) return 0;
    // A class's first name beats another's synonym: ImageNet's spiny lobster is also a crayfish.
    if (names[1] === query) return 1;
    if (names.includes(query)) return 2;
    return names[1].startsWith(query) ? 3 : names.some((name) => name.startsWith(query)) ? 4 : 5;
  };
  const found = classes.filter((each) => words.every((word) => each.simple.includes(word)));
  listed = (search.value ? found.sort((one, other) => rank(one) - rank(other)) : found).slice(0, MOST_LISTED);
  // Always in the list, above all when a search finds nothing. It is never marked unasked, lest a typo choose it.
  const hasMatch = listed.length > 0;
  listed.push(...classes.filter((each) => each.isNone && !listed.includes(each)));
  const items = listed.map((each, place) => {
    const item = document.createElement("li");
    item.textContent = each.name;
    item.setAttribute("role", "option");
    item.classList.toggle("chosen", each.cell === rows[current].label);
    if (hasDigitKeys) item.dataset.key = place < 10 ? (place + 1) % 10 : "";
    item.onclick = () => choose(each);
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
  if (key === "Enter") return event.target.tagName !== "BUTTON" && (() => choose(listed[marked]));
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
