"use strict";
// Asks the server for its state and draws it. Names come from senders, so they are only ever set as text.

const POLL_MS = 250;
const LONGEST_PAUSE_MS = 2000;
const QUIET_S = 3; // a wearer that has sent nothing for this long is shown as quiet
const STOPPED = ["refused", "stalled"]; // with these statuses, the last activity is no longer the present one
const SHORTEST_SPAN_S = 60;
const LONGEST_SPAN_S = 600;
const TICKS_S = [10, 15, 30, 60, 120, 300];
const TICK_SPACE = 70; // this and the next four are in CSS pixels
const LANE_HEIGHT = 28;
const LANE_GAP = 4;
const AXIS_HEIGHT = 16;
const SIGNAL_HEIGHT = 72;
const GAP_STEPS = 5; // a trace is broken where a step is this many times the mean
const CHANNEL_COLOURS = ["#e4573d", "#3ca951", "#4a7be8", "#efb118", "#a463f2", "#6cc5b0", "#ff8ab7", "#9c6b4e"];

const cards = new Map();

function element(tag, className, text = "") {
  const made = document.createElement(tag);
  made.className = className;
  made.textContent = text;
  return made;
}

function clock(seconds) {
  const whole = Math.round(Math.abs(seconds));
  const two = (number) => String(number).padStart(2, "0");
  const [hours, minutes] = [Math.floor(whole / 3600) % 24, Math.floor(whole / 60) % 60];
  return (seconds < 0 ? "−" : "") + (hours ? `${hours}:${two(minutes)}` : minutes) + `:${two(whole % 60)}`;
}

function themeColour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(name);
}

// Clears a canvas, and gives a context that draws in CSS pixels.
function blank(canvas, height) {
  canvas.style.height = `${height}px`;
  const width = canvas.clientWidth;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  context.textBaseline = "middle";
  return [context, width];
}

// Sets the children of `parent` only if they would change, so that their text can be selected.
function fill(parent, children) {
  const html = children.map((child) => child.outerHTML).join("");
  if (parent.innerHTML !== html) parent.replaceChildren(...children);
}

function activityTile(wearer, level, state) {
  const rows = wearer.rows.filter((row) => row.level === level.name);
  const latest = Math.max(...rows.map((row) => row.end_s));
  const stopped = STOPPED.includes(wearer.status);
  const present = stopped ? [] : rows.filter((row) => (wearer.ended ? row.end_s === latest : row.open));
  const tile = element("div", "activity");
  let detail = wearer.rows.length || wearer.ended ? "none of the classes" : `decided after ${state.delay_s} s`;
  if (stopped) detail = "no new samples";
  if (present.length) {
    const [first] = present;
    tile.style.setProperty("--colour", level.colours.get(first.label));
    detail = `for ${clock(first.end_s - first.start_s)} · confidence ${first.confidence.toFixed(2)}`;
  }
  tile.append(
    element("p", "level", wearer.ended ? `last ${level.name}` : level.name),
    element("p", "label", present.map((row) => row.label).join(" + ") || "—"),
    element("p", "quiet", detail),
  );
  return tile;
}

// Gives each row the first track in which it overlaps no other, and the number of tracks.
function stack(rows) {
  const ends = [];
  const placed = [...rows].sort((a, b) => a.start_s - b.start_s).map((row) => {
    const free = ends.findIndex((end) => end <= row.start_s);
    const track = free < 0 ? ends.length : free;
    ends[track] = row.end_s;
    return [row, track];
  });
  return [placed, Math.max(ends.length, 1)];
}

function drawTimeline(card, wearer, levels) {
  const height = levels.length * (LANE_HEIGHT + LANE_GAP) + AXIS_HEIGHT;
  const [context, width] = blank(card.querySelector(".timeline"), height);
  const last = wearer.rows.length ? Math.max(...wearer.rows.map((row) => row.end_s)) : 0;
  const start = Math.max(Math.min(last, ...wearer.rows.map((row) => row.start_s)), last - LONGEST_SPAN_S);
  const span = Math.max(last - start, SHORTEST_SPAN_S);
  const x = (seconds) => (Math.max(seconds - start, 0) / span) * width;
  const legend = [];
  levels.forEach((level, lane) => {
    const top = lane * (LANE_HEIGHT + LANE_GAP);
    const rows = wearer.rows.filter((row) => row.level === level.name && row.end_s > start);
    const [placed, tracks] = stack(rows);
    const thickness = LANE_HEIGHT / tracks;
    context.fillStyle = themeColour("--well");
    context.fillRect(0, top, width, LANE_HEIGHT);
    for (const [row, track] of placed) {
      const [left, length] = [x(row.start_s), Math.max(x(row.end_s) - x(row.start_s), 1)];
      context.fillStyle = level.colours.get(row.label);
      context.fillRect(left, top + track * thickness, length, thickness);
      if (tracks <= 2 && context.measureText(row.label).width + 10 < length) {
        context.fillStyle = inkOn(level.colours.get(row.label));
        context.fillText(row.label, left + 5, top + (track + 0.5) * thickness);
      }
    }
    const used = new Set(rows.map((row) => row.label));
    const line = element("p", "");
    for (const [label, colour] of level.colours) {
      if (used.has(label)) line.appendChild(element("span", "", label)).style.setProperty("--colour", colour);
    }
    legend.push(line);
  });
  const tick = TICKS_S.find((seconds) => (seconds / span) * width > TICK_SPACE) ?? TICKS_S.at(-1);
  context.fillStyle = themeColour("--quiet");
  for (let at = Math.ceil(start / tick) * tick; at < start + span; at += tick) {
    if (x(at) + 4 + context.measureText(clock(at)).width > width) break;
    context.fillRect(x(at), height - AXIS_HEIGHT - LANE_GAP, 1, AXIS_HEIGHT);
    context.fillText(clock(at), x(at) + 4, height - AXIS_HEIGHT / 2);
  }
  fill(card.querySelector(".legend"), legend);
}

function inkOn(colour) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return 0.3 * red + 0.59 * green + 0.11 * blue > 150 ? "#1c2330" : "#fff";
}

function drawSignal(panel, signal, recentS) {
  const known = signal.channels.flat().filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const unit = signal.unit.replace("s2", "s²").replace(/^uT$/, "µT");
  panel.querySelector(".name").textContent = signal.name;
  panel.querySelector(".quiet").textContent = known.length ? `${low} to ${high} ${unit}` : "no samples";
  const [context, width] = blank(panel.querySelector("canvas"), known.length ? SIGNAL_HEIGHT : 0);
  const times = signal.time_s;
  const longestStep = (GAP_STEPS * (times.at(-1) - times[0])) / times.length;
  const y = (value) => 2 + (SIGNAL_HEIGHT - 4) * (high > low ? (high - value) / (high - low) : 0.5);
  context.lineWidth = 1.2;
  context.lineJoin = "round";
  signal.channels.forEach((values, channel) => {
    context.strokeStyle = CHANNEL_COLOURS[channel % CHANNEL_COLOURS.length];
    context.beginPath();
    values.forEach((value, i) => {
      if (value === null) return;
      const joined = i > 0 && values[i - 1] !== null && times[i] - times[i - 1] <= longestStep;
      context[joined ? "lineTo" : "moveTo"]((1 + times[i] / recentS) * width, y(value));
    });
    context.stroke();
  });
}

function signalPanel() {
  const [panel, bar] = [element("div", "signal"), element("div", "bar")];
  bar.append(element("span", "name"), element("span", "quiet"));
  panel.append(bar, element("canvas", ""));
  return panel;
}

function reasonNote(reason) {
  return element("p", "note bad", reason);
}

// A sender none of whose samples were accepted has no stream, and so only this card.
function refusedCard(sender) {
  const [card, bar] = [element("article", "card"), element("div", "bar")];
  bar.append(element("h2", "name", sender.name), element("span", "status bad", "refused"));
  card.append(bar, ...sender.reasons.map(reasonNote));
  return card;
}

function drawWearer(card, wearer, state) {
  const [name, status, panels] = [".name", ".status", ".signals"].map((part) => card.querySelector(part));
  if (name.title !== wearer.name) name.textContent = name.title = wearer.name;
  wearer.ended = wearer.status === "ended";
  const quiet = wearer.status === "live" && wearer.quiet_s > QUIET_S;
  const tone = wearer.ended ? "" : STOPPED.includes(wearer.status) ? "bad" : quiet || wearer.status !== "live" ? "late" : "live";
  status.className = `status ${tone}`;
  status.textContent = quiet ? `quiet for ${clock(wearer.quiet_s)}` : wearer.status;
  fill(card.querySelector(".present"), state.levels.map((level) => activityTile(wearer, level, state)));
  fill(card.querySelector(".notes"), [...wearer.reasons.map(reasonNote), ...wearer.notes.map((note) => element("p", "note", note))]);
  drawTimeline(card, wearer, state.levels);
  if (panels.children.length !== wearer.signals.length) panels.replaceChildren(...wearer.signals.map(signalPanel));
  wearer.signals.forEach((signal, i) => drawSignal(panels.children[i], signal, state.recent_s));
}

function draw(state) {
  const main = document.getElementById("wearers");
  for (const level of state.levels) level.colours = new Map(level.colours);
  const names = new Set(state.wearers.map((wearer) => wearer.name));
  for (const [name, card] of cards) {
    if (names.has(name)) continue;
    card.remove();
    cards.delete(name);
  }
  state.wearers.forEach((wearer, place) => {
    if (!cards.has(wearer.name)) {
      cards.set(wearer.name, document.getElementById("wearer").content.firstElementChild.cloneNode(true));
    }
    const card = cards.get(wearer.name);
    if (main.children[place] !== card) main.insertBefore(card, main.children[place] ?? null);
  });
  // Only now have the cards their final widths.
  for (const wearer of state.wearers) drawWearer(cards.get(wearer.name), wearer, state);
  fill(document.getElementById("refused"), state.refused.map(refusedCard));
  const open = state.wearers.filter((wearer) => !wearer.ended && wearer.status !== "refused").length;
  const refused = state.refused.length + state.wearers.filter((wearer) => wearer.status === "refused").length;
  document.getElementById("empty").hidden = state.wearers.length + refused > 0;
  const counts = `${open} ${open === 1 ? "wearer" : "wearers"}${refused ? ` · ${refused} refused` : ""}`;
  return `${counts} · activities are up to ${state.delay_s} s behind the signals`;
}

async function poll() {
  const began = performance.now();
  let [state, summary] = [null, "The server does not answer. Trying again…"];
  try {
    // The page's own address holds the token, if there is one.
    const reply = await fetch(`state${location.search}`);
    if (reply.ok) state = await reply.json();
    else summary = await reply.text();
  } catch {
    state = null;
  }
  // A page with many wearers asks less often, so that it takes no more than a part of the server's time.
  const pauseMs = state ? Math.max(POLL_MS, 3 * (performance.now() - began)) : Infinity;
  setTimeout(() => requestAnimationFrame(poll), Math.min(pauseMs, LONGEST_PAUSE_MS));
  document.body.classList.toggle("offline", !state);
  if (state) summary = draw(state);
  const line = document.getElementById("summary");
  if (line.textContent !== summary) line.textContent = summary;
}

poll();
