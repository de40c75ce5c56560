// Names come from users, so they enter the page only as text nodes.

const SECONDS_SHOWN = 120;
const rates = { statements: [], commits: [] };
let last = null;
let drawnVersions = "";

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function show(id, text) {
  document.getElementById(id).textContent = text;
}

function drawVersions(versions) {
  const roots = new Map();
  const lists = new Map();
  for (const version of versions) {
    if (!roots.has(version.database)) roots.set(version.database, element("ul", ""));
    const label = element("span", version.isBranch ? "branch" : "snapshot", version.name);
    label.title = label.className;
    const children = element("ul", "");
    // One whose parent has been dropped hangs from its database.
    (lists.get(version.parent) ?? roots.get(version.database)).append(element("li", "", label, children));
    if (version.isBranch) lists.set(version.id, children);
  }
  const trees = [...roots].flatMap(([database, list]) => [element("h3", "", database), list]);
  document.getElementById("versions").replaceChildren(...trees);
}

function drawThroughput(stats) {
  const now = performance.now();
  for (const [name, history] of last ? Object.entries(rates) : []) {
    history.push((Math.max(0, stats[name] - last.stats[name]) * 1000) / (now - last.time));
    history.splice(0, history.length - SECONDS_SHOWN);
    show(name, Math.round(history.at(-1)).toLocaleString());
  }
  last = { stats, time: now };
  const top = Math.max(1, ...rates.statements, ...rates.commits);
  for (const [name, history] of Object.entries(rates)) {
    const point = (rate, at) => `${600 - (history.length - 1 - at) * (600 / SECONDS_SHOWN)},${158 - (rate / top) * 156}`;
    document.querySelector(`polyline.${name}`).setAttribute("points", history.map(point).join(" "));
  }
  show("scale", `The last two minutes. The top is ${Math.round(top).toLocaleString()} a second.`);
  show("sessions", stats.sessions);
}

async function refresh() {
  try {
    const status = await (await fetch(new URL("status.json", location.origin + location.pathname))).json();
    drawThroughput(status.stats);
    if (drawnVersions !== (drawnVersions = JSON.stringify(status.versions))) drawVersions(status.versions);
    show("more", status.more ? `And ${status.more.toLocaleString()} more, in minuet.branches and minuet.snapshots.` : "");
    show("state", "Live");
  } catch {
    show("state", "The server does not answer");
  }
  setTimeout(refresh, 1000);
}

refresh();
