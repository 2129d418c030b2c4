// Keeps the page current. It fetches the page again and changes only what differs, so that the
// scroll position, open sections and selected text stay as they are.
"use strict";

const PAUSE_MS = 2000;
const PATIENCE_MS = 30000;
let lastAnswer = new Date();

function keyOf(node) {
  return `${node.nodeName} ${node.dataset?.key ?? ""}`;
}

function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}

// Nodes that stay are never moved, since a browser forgets the state of a node that is.
function patchChildren(old, fresh) {
  const wanted = new Set([...fresh.childNodes].map(keyOf));
  for (const child of [...old.childNodes]) {
    if (!wanted.has(keyOf(child))) child.remove();
  }
  let place = old.firstChild;
  for (const child of [...fresh.childNodes]) {
    let match = place;
    const isKeyed = child.dataset?.key !== undefined;
    while (isKeyed && match && keyOf(match) !== keyOf(child)) match = match.nextSibling;
    if (!match || keyOf(match) !== keyOf(child)) {
      old.insertBefore(child, place);
      continue;
    }
    while (place !== match) place = removeAndStep(place);
    patch(match, child);
    place = match.nextSibling;
  }
  while (place) place = removeAndStep(place);
}

function removeAndStep(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

function showLost(isLost) {
  const banner = document.getElementById("lost");
  banner.textContent =
    `No connection to relax-bluesky watch since ${lastAnswer.toLocaleTimeString()}. ` +
    "This page is out of date; the measurement may well be going on.";
  banner.hidden = !isLost;
  document.body.classList.toggle("stale", isLost);
  if (isLost) document.title = "no connection - relax-bluesky";
}

function retryFailedFigures() {
  for (const image of document.images) {
    if (image.complete && !image.naturalWidth) image.src = image.getAttribute("src");
  }
}

async function update() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    patch(document.querySelector("main"), fresh.querySelector("body.watch main"));
    document.title = fresh.title;
    lastAnswer = new Date();
    showLost(false);
    retryFailedFigures();
  } catch {
    showLost(true);
  }
  // A tab in the background still shows the state in its title, but has no need to hurry.
  timer = setTimeout(start, document.hidden ? 10 * PAUSE_MS : PAUSE_MS);
}

function start() {
  timer = null;
  update();
}

let timer = setTimeout(start, PAUSE_MS);
document.addEventListener("visibilitychange", () => {
  if (document.hidden || timer === null) return;
  clearTimeout(timer);
  start();
});
