// Fetches the page again and swaps the parts that changed. Without a recent answer, nothing looks live.
const PERIOD_MS = 1000, PATIENCE_MS = 6000;
const address = location.origin + location.pathname + location.search;
const sources = new Map([...document.querySelectorAll("[data-live]")].map(part => [part.id, part.outerHTML]));
let answeredAt = Date.now(), fault = "";

function showLink() {
  const reason = fault || (Date.now() - answeredAt > PATIENCE_MS ? "the controller does not answer" : "");
  document.body.className = reason ? "stale" : "live";
  document.getElementById("link").textContent = reason ? "Not live" : "Live";
  document.getElementById("reason").textContent = reason;
  document.title = (reason ? "NOT LIVE: " : "") + document.title.replace(/^NOT LIVE: /, "");
}

function swap(page) {
  for (const [id, source] of sources) {
    const part = document.getElementById(id), fresh = page.getElementById(id);
    if (fresh.outerHTML === source) continue;
    sources.set(id, fresh.outerHTML);
    const places = [...part.querySelectorAll(".scroll")].map(box => [box.scrollLeft, box.scrollTop]);
    const opened = [...part.querySelectorAll("details")].map(details => details.open);
    part.replaceChildren(...fresh.childNodes);
    part.querySelectorAll("details").forEach((details, k) => { details.open = opened[k]; });
    part.querySelectorAll(".scroll").forEach((box, k) => box.scrollTo(...(places[k] || [0, 0])));
  }
}

async function refresh() {
  try {
    const response = await fetch(address, {signal: AbortSignal.timeout(2 * PATIENCE_MS)});
    const text = await response.text();
    if (response.ok) {
      swap(new DOMParser().parseFromString(text, "text/html"));
      answeredAt = Date.now();
    }
    fault = response.ok ? "" : `${text.trim().slice(0, 120)} (HTTP ${response.status})`;
  } catch {
    fault = "the connection to the controller is lost";
  }
  showLink();
  setTimeout(refresh, PERIOD_MS);
}

showLink();
setInterval(showLink, PERIOD_MS);
setTimeout(refresh, PERIOD_MS);
