"use strict";
// Users' text reaches the page through textContent and the canvas alone.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const INK = "#1c2330", QUIET = "#667085", LINE = "#e4e7ec", OTHER = "#c4c8cf";
const AXES = ["#e0604d", "#3a9d6b", "#4269d0", "#c9940f", "#8f5bd8", "#667085"];
const MISSING = -32768, NO_CODEWORD = 65535, NO_CLASS = 65535, TOP = 50;
const NARROWEST_CHOSEN = 12; // pixels: stepping to a narrower segment zooms in on it

// The kinds of segment that the page marks, and steps through.
const MARKED = {
  mistake: { colour: "#d92d20", test: (s) => s.wrong === true, applies: data.recordings.some((x) => x.segments.some((s) => s.wrong !== null)) },
  disagreement: { colour: "#dc8a06", test: (s) => s.opinions.some((x) => !x.agrees), applies: data.members.length > 1 },
};
const markedKinds = Object.entries(MARKED).filter(([, kind]) => kind.applies);

const unpack = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
for (const recording of data.recordings) {
  recording.scores = recording.scores.map((text) => unpack(text, Uint8Array));
  recording.primitives = recording.primitives.map((text) => unpack(text, Uint16Array));
  recording.opinions = recording.opinions.map((text) => unpack(text, Uint16Array));
  recording.signals = recording.signals.map((channels) => channels.map((text) => unpack(text, Int16Array)));
}

const canvas = $("lanes"), pen = canvas.getContext("2d");
let recording, lanes, view, chosen, mark, gutter, width, queued;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}
const swatch = (colour) => element("span", { className: "swatch", style: `background:${colour}` });
const percent = (p) => (p > 0.995 ? ">99%" : p < 0.005 ? "<1%" : `${Math.round(100 * p)}%`);
const colourOf = (label) => data.colours[data.classes.indexOf(label)] ?? OTHER;
const codewordColour = (k) => `hsl(${(k * 137.508) % 360} 52% ${[50, 64, 76][k % 3]}%)`;
const xOf = (t) => gutter + ((t - view[0]) / (view[1] - view[0])) * (width - gutter);
const timeOf = (x) => view[0] + ((x - gutter) / (width - gutter)) * (view[1] - view[0]);
const frameOf = (t) => Math.floor((t - recording.start_s) / data.hop_s);

function clock(t, digits = 0) {
  t = +t.toFixed(digits);
  const seconds = (t % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0"), minutes = Math.floor(t / 60);
  return t < 3600 ? `${minutes}:${seconds}` : `${Math.floor(t / 3600)}:${String(minutes % 60).padStart(2, "0")}:${seconds}`;
}

function write(text, x, y, room, colour = INK, font = "12px", align = "left") {
  Object.assign(pen, { font: `${font} system-ui, sans-serif`, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  let letters = [...text].slice(0, 80);
  if (pen.measureText(text).width > room) {
    while (letters.length && pen.measureText(letters.join("") + "…").width > room) letters.pop();
    letters = letters.length < 3 ? [] : [...letters, "…"];
  }
  pen.fillText(letters.join(""), x, y);
}

// A lane has a name and a height, draws itself, and says what is at a time.

// Atomic segments may overlap, and then take several lanes.
function segmentLanes(name, segments) {
  const rows = [[]];
  for (const s of segments) (rows.find((row) => !row.length || row.at(-1).end_s <= s.start_s + data.hop_s / 2) ?? rows[rows.push([]) - 1]).push(s);
  return rows.map((row, i) => segmentLane(i ? "" : name, row));
}

function segmentLane(name, segments) {
  const at = (t) => segments.findIndex((s) => s.start_s <= t && t < s.end_s);
  return {
    name, height: 28, segments,
    draw(y, height) {
      for (const s of segments.filter((s) => s.end_s > view[0] && s.start_s < view[1])) {
        const left = Math.max(xOf(s.start_s), gutter), size = Math.min(xOf(s.end_s), width) - left;
        const colour = colourOf(s.label), [r, g, b] = [1, 3, 5].map((i) => parseInt(colour.substr(i, 2), 16));
        pen.fillStyle = colour;
        pen.beginPath();
        pen.roundRect(left, y + 2, size > 4 ? size - 1 : size, height - 4, size > 8 ? 4 : 0);
        pen.fill();
        if (size > 30) write(s.label, left + 6, y + height / 2, size - 10, 0.3 * r + 0.59 * g + 0.11 * b > 140 ? INK : "#fff", "600 12px");
      }
    },
    tell(t) {
      const s = segments[at(t)];
      return s && s.label + (s.confidence === undefined ? "" : `, confidence ${percent(s.confidence)}`);
    },
  };
}

// A mark is never narrower than two pixels, so that a short segment can be found in a long recording.
function drawMarks(kind, xAt, y, height) {
  pen.fillStyle = kind.colour;
  for (const s of recording.segments.filter(kind.test)) pen.fillRect(xAt(s.start_s), y, Math.max(xAt(s.end_s) - xAt(s.start_s) - 1, 2), height);
}

function markLane([name, kind]) {
  const segments = recording.segments.filter(kind.test);
  return {
    name: `${name}s`, height: 14, segments,
    draw: (y, height) => drawMarks(kind, xOf, y + 4, height - 8),
    tell: (t) => segments.some((s) => s.start_s <= t && t < s.end_s) && name,
  };
}

function memberLane(name, m) {
  const best = recording.opinions[m];
  return {
    name, height: 16,
    draw(y, height) {
      eachCell(best.length, (first, _, x, size) => {
        if (best[first] === NO_CLASS) return;
        pen.fillStyle = data.colours[best[first]];
        pen.fillRect(x, y + 2, size, height - 4);
      });
    },
    tell: (t) => data.classes[best[frameOf(t)]] !== undefined && `${name}: ${data.classes[best[frameOf(t)]]}`,
  };
}

// Calls paint(first frame, frame after the last, x, width) for each frame in view, or for each pixel's frames.
function eachCell(count, paint) {
  const step = Math.max(1, Math.floor((view[1] - view[0]) / data.hop_s / (width - gutter)));
  for (let i = Math.max(frameOf(view[0]), 0); i < Math.min(frameOf(view[1]) + 1, count); i += step) {
    const [left, right] = [i, i + step].map((j) => Math.round(xOf(recording.start_s + j * data.hop_s)));
    paint(i, Math.min(i + step, count), left, right - left);
  }
}

function scoreLane(unit, k) {
  const scores = recording.scores[k];
  return {
    name: unit.name, height: data.units.length > 16 ? 14 : 20, unit: k,
    draw(y, height) {
      pen.fillStyle = LINE;
      pen.fillRect(gutter, y + height - 1, width, 1);
      pen.fillStyle = unit.colour;
      eachCell(scores.length, (first, stop, x, size) => {
        const tall = (Math.max(...scores.subarray(first, stop)) / 255) * (height - 3);
        pen.fillRect(x, y + height - 1 - tall, size, tall);
      });
    },
    tell: (t) => `${unit.name}: ${(scores[frameOf(t)] / 255).toFixed(2)}`,
  };
}

function primitiveLane(book, b) {
  const codewords = recording.primitives[b];
  const at = (t) => ((codewords[frameOf(t)] ?? NO_CODEWORD) === NO_CODEWORD ? undefined : codewords[frameOf(t)]);
  return {
    name: book.name, height: 14,
    draw(y, height) {
      eachCell(codewords.length, (first, _, x, size) => {
        if (codewords[first] === NO_CODEWORD) return;
        pen.fillStyle = codewordColour(codewords[first]);
        pen.fillRect(x, y + 1, size, height - 2);
        if (size > 17) write(String(codewords[first]), x + size / 2, y + height / 2 + 1, size, INK, "10px", "center");
      });
    },
    tell: (t) => at(t) !== undefined && `${book.name}: codeword ${at(t)}`,
    click: (t) => at(t) !== undefined && showCodebook(b, at(t)),
  };
}

// Samples first to stop of each channel, as lines. Where they are dense, each pixel shows its extremes.
function trace(context, channels, first, stop, xAt, yAt) {
  const step = Math.max(1, Math.floor(1 / (xAt(1) - xAt(0))));
  channels.forEach((values, c) => {
    context.beginPath();
    let drawing = false;
    for (let i = Math.max(first, 0); i < Math.min(stop, values.length); i += step) {
      const [low, high] = extremes([values], i, i + step);
      if (low <= high) {
        context[drawing ? "lineTo" : "moveTo"](xAt(i), yAt(low));
        if (high > low) context.lineTo(xAt(i), yAt(high));
      }
      drawing = low <= high;
    }
    Object.assign(context, { strokeStyle: AXES[c % AXES.length], lineJoin: "round" });
    context.stroke();
  });
}

function extremes(channels, first, stop) {
  let low = Infinity, high = -Infinity;
  for (const values of channels)
    for (let i = Math.max(first, 0); i < Math.min(stop, values.length); i++)
      if (values[i] !== MISSING) [low, high] = [Math.min(low, values[i]), Math.max(high, values[i])];
  return [low, high];
}

function signalLane(sensor, s) {
  const channels = recording.signals[s], sampleOf = (t) => Math.round((t - recording.start_s) * sensor.rate_hz);
  const value = (stored) => (stored === MISSING || stored === undefined ? "missing" : +(sensor.offset + stored * sensor.scale).toPrecision(3));
  return {
    name: sensor.name, height: 54, unit_name: sensor.unit,
    draw(y, height) {
      const first = sampleOf(view[0]) - 1, stop = sampleOf(view[1]) + 2, [low, high] = extremes(channels, first, stop);
      if (low > high) return write("no samples", gutter + 6, y + height / 2, 200, QUIET);
      Object.assign(pen, { lineWidth: 1, globalAlpha: 0.85 });
      trace(pen, channels, first, stop, (i) => xOf(recording.start_s + i / sensor.rate_hz), (v) => y + height - 4 - ((v - low) / (high - low || 1)) * (height - 8));
      pen.globalAlpha = 1;
    },
    tell: (t) => `${channels.map((values, c) => `${sensor.channels[c]} ${value(values[sampleOf(t)])}`).join(", ")} ${sensor.unit}`,
  };
}

function layOut() {
  const timelines = [...segmentLanes("predicted", recording.segments), ...(recording.truth.length ? segmentLanes("true", recording.truth) : [])];
  const groups = [
    [`${data.level} timeline`, [...timelines, ...markedKinds.map(markLane)]],
    ["members", data.members.map(memberLane)],
    ["atomic scores", data.units.map(scoreLane)],
    ["primitives", data.codebooks.map(primitiveLane).filter((_, b) => `${data.codebooks[b].sensors}` === `${data.codebooks[$("codebook").value].sensors}`)],
    ["signals", data.sensors.map(signalLane)],
  ];
  lanes = groups.flatMap(([heading, members]) => (members.length ? [{ heading, height: 28 }, ...members] : []));
  lanes.reduce((y, lane) => (lane.y = y) + lane.height, TOP);
}

function draw() {
  queued = false;
  const height = lanes.at(-1).y + lanes.at(-1).height, ratio = window.devicePixelRatio || 1;
  width = canvas.clientWidth;
  gutter = Math.min(170, width * 0.3);
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  canvas.style.height = `${height}px`;
  pen.scale(ratio, ratio);

  const overall = (t) => gutter + ((t - recording.start_s) / (recording.end_s - recording.start_s)) * (width - gutter - 1);
  write("overview", 0, 11, gutter, QUIET);
  for (const s of recording.segments) {
    pen.fillStyle = colourOf(s.label);
    pen.fillRect(overall(s.start_s), 6, overall(s.end_s) - overall(s.start_s), 10);
  }
  if (MARKED.mistake.applies) drawMarks(MARKED.mistake, overall, 22, 4);
  Object.assign(pen, { strokeStyle: INK, lineWidth: 1.5 });
  pen.strokeRect(overall(view[0]), 2, Math.max(overall(view[1]) - overall(view[0]), 2), 18);

  const segment = recording.segments[chosen];
  const strongest = Math.max(0.1, ...(segment?.evidence ?? []).map((x) => Math.abs(x[0])));
  for (const lane of lanes) {
    if (lane.heading) write(lane.heading.toUpperCase(), 0, lane.y + 18, width, QUIET, "600 10.5px");
    else {
      const effect = segment?.evidence?.[lane.unit]?.[0] ?? 0, counts = Math.abs(effect) > strongest / 4;
      const colour = counts ? (effect > 0 ? "#1a7f64" : "#d1493b") : INK;
      write(lane.name, 0, lane.y + lane.height / 2 - (lane.unit_name ? 7 : 0), gutter - 8, colour, `${counts ? 700 : 400} ${lane.height < 16 ? 11 : 12}px`);
      if (lane.unit_name) write(lane.unit_name, 0, lane.y + lane.height / 2 + 8, gutter - 8, QUIET, "11px");
    }
  }

  pen.beginPath();
  pen.rect(gutter, 28, width, height);
  pen.clip();
  const steps = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1200, 1800, 3600];
  const step = steps.find((s) => xOf(s) - xOf(0) > 70) ?? 7200;
  for (let i = Math.ceil(view[0] / step); i * step <= view[1]; i++) {
    pen.fillStyle = "#f0f2f5";
    pen.fillRect(Math.round(xOf(i * step)), 30, 1, height);
    write(clock(i * step, step < 1 ? 1 : 0), xOf(i * step) + 4, 38, Math.min(80, width - xOf(i * step) - 4), QUIET, "11px");
  }
  const band = mark ?? (segment && [segment.start_s, segment.end_s]);
  const box = band && [xOf(band[0]), TOP + 24, xOf(band[1]) - xOf(band[0]), height - TOP - 25];
  pen.fillStyle = "#1c23300c";
  if (box) pen.fillRect(...box);
  for (const lane of lanes) lane.draw?.(lane.y, lane.height);
  Object.assign(pen, { strokeStyle: INK, lineWidth: 1 });
  if (box) pen.strokeRect(...box);
}

function look(start, span) {
  const whole = recording.end_s - recording.start_s;
  span = Math.min(Math.max(span, 1), whole);
  start = Math.min(Math.max(start, recording.start_s), recording.end_s - span);
  view = [start, start + span];
  canvas.dataset.view = view;
  if (!queued) requestAnimationFrame(draw);
  queued = true;
}

function zoom(factor, around) {
  const segment = recording.segments[chosen], middle = segment && (segment.start_s + segment.end_s) / 2;
  around ??= middle > view[0] && middle < view[1] ? middle : (view[0] + view[1]) / 2;
  look(around - (around - view[0]) * factor, (view[1] - view[0]) * factor);
}

// Goes to the next segment that passes `test`, or with a direction of -1 to the previous one. It starts from
// the chosen segment if that is in view, and else from the view. It goes on through the other recordings.
function step(direction, test) {
  const inView = (s) => s.end_s > view[0] && s.start_s < view[1];
  const fromChosen = recording.segments[chosen] && inView(recording.segments[chosen]);
  const isOnward = (s, i) => (fromChosen ? direction * (i - chosen) > 0 : direction > 0 ? s.end_s > view[0] : s.start_s < view[1]);
  const count = data.recordings.length, here = data.recordings.indexOf(recording);
  for (let passed = 0; passed <= count; passed++) {
    const r = (here + direction * passed + count) % count, { segments } = data.recordings[r];
    const index = segments[direction > 0 ? "findIndex" : "findLastIndex"]((s, i) => test(s) && (passed > 0 || isOnward(s, i)));
    if (index < 0) continue;
    if (r !== here) showRecording(r);
    const { start_s, end_s } = segments[index], widest = ((end_s - start_s) * (width - gutter)) / NARROWEST_CHOSEN;
    const span = Math.min(view[1] - view[0], widest);
    if (span < view[1] - view[0] || start_s < view[0] || end_s > view[1]) look(start_s - span / 4, span);
    return choose(index);
  }
}

function showCounts(segment) {
  for (const [name, kind] of markedKinds) {
    const all = data.recordings.flatMap((x) => x.segments.filter(kind.test)), place = all.indexOf(segment);
    const text = place >= 0 ? `${name} ${place + 1} of ${all.length}` : `${all.length || "no"} ${name}${all.length === 1 ? "" : "s"}`;
    $(`${name}s`).firstElementChild.replaceChildren(swatch(kind.colour), text);
    $(`previous-${name}`).disabled = $(`next-${name}`).disabled = !all.length;
  }
}

function verdict(segment) {
  const [className, word] = segment.wrong === null ? ["", "Not known."] : segment.wrong ? ["wrong", "Mistake."] : ["right", "Right."];
  const shares = segment.truth.map(([label, share]) => [swatch(colourOf(label)), share > 0.995 ? label : `${label} (${percent(share)})`]);
  if (segment.unlabelled >= 0.005) shares.push([segment.unlabelled > 0.995 ? "no label" : `no label (${percent(segment.unlabelled)})`]);
  return element("p", { className: `verdict ${className}` }, element("b", {}, word), " True: ", ...shares.flatMap((x, i) => (i ? [", ", ...x] : x)), ".");
}

function opinions(segment) {
  const rows = segment.opinions.map(({ probability, agrees, best }, m) => {
    const says = agrees ? ["agrees"] : best ? [swatch(data.colours[best[0]]), `${data.classes[best[0]]}, ${percent(best[1])}`] : ["doubts it"];
    return element("div", { className: agrees ? "opinion" : "opinion differs" }, element("span", {}, data.members[m]), element("span", {}, ...says), element("span", {}, percent(probability)));
  });
  return [element("h4", {}, element("span", {}, "Members"), element("span", {}, "for this class")), ...rows];
}

function choose(index) {
  const segment = recording.segments[(chosen = Math.min(Math.max(index, 0), recording.segments.length - 1))];
  const span = view[1] - view[0], hidden = segment && (segment.end_s <= view[0] || segment.start_s >= view[1]);
  mark = undefined;
  look(hidden ? segment.start_s - span / 4 : view[0], span);
  showCounts(segment);
  if (!segment) return $("evidence").replaceChildren(element("p", { className: "quiet" }, "Nothing was recognised here."));
  const parts = [
    element("h3", {}, swatch(colourOf(segment.label)), segment.label),
    element("p", { className: "quiet" }, `${clock(segment.start_s, 1)} to ${clock(segment.end_s, 1)}, segment ${chosen + 1} of ${recording.segments.length}`),
    ...(recording.truth.length ? [verdict(segment)] : []),
    element("p", {}, "Probability ", element("b", {}, percent(segment.probability)), `, calibrated confidence ${percent(segment.confidence)}.`),
  ];
  if (segment.rival) parts.push(element("p", {}, "Next best: ", swatch(colourOf(segment.rival[0])), `${segment.rival[0]}, ${percent(segment.rival[1])}.`));
  if (data.members.length) parts.push(...opinions(segment));
  if (segment.evidence) {
    if (data.evidence_from !== null) parts.push(element("p", { className: "quiet footnote" }, `The evidence and the probabilities below are those of the member ${data.evidence_from} alone.`));
    const reasons = segment.evidence.map(([effect, without], k) => ({ effect, without, ...data.units[k] }));
    const strongest = Math.max(1, ...reasons.map((x) => Math.abs(x.effect)));
    for (const [word, sign] of [["for", 1], ["against", -1]]) {
      const some = reasons.filter((x) => sign * x.effect >= 0.05).sort((a, b) => sign * (b.effect - a.effect)).slice(0, 8);
      parts.push(element("h4", {}, element("span", {}, `Counted ${word}`), element("span", {}, some.length ? "without it" : "")));
      if (!some.length) parts.push(element("p", { className: "quiet" }, "No atomic action."));
      for (const x of some) {
        const bar = element("i", { style: `width:${(100 * Math.abs(x.effect)) / strongest}%;background:var(--${word})` });
        const name = element("span", {}, swatch(x.colour), x.name);
        parts.push(element("div", { className: `reason ${word}`, title: `${x.effect.toFixed(2)} in log-odds` }, name, bar, element("b", {}, percent(x.without))));
      }
    }
    if (segment.without_any !== undefined)
      parts.push(element("h4", {}, "Beside the atomic scores"), element("p", {}, `The model also reads the signals' features directly. Alone, they give this activity ${percent(segment.without_any)}. Removing an action removes them too, while it lasts.`));
    parts.push(element("p", { className: "quiet footnote" }, "A bar is the change in this activity's log-odds when the action is removed, in the segment and around it. The figure is the probability that is then left."));
  }
  $("evidence").replaceChildren(...parts);
  $("evidence").scrollTop = 0;
}

function showRecording(index) {
  recording = data.recordings[($("recording").value = index)];
  view = [recording.start_s, Math.min(recording.start_s + 180, recording.end_s)];
  layOut();
  const near = recording.segments.filter((s) => s.end_s <= view[1]), length = (s) => s.end_s - s.start_s;
  choose(near.reduce((best, s, i) => (length(s) > length(near[best]) ? i : best), 0));
}

function snippet(book, [index, time_s], limits) {
  const rows = book.sensors.length, small = element("canvas", { width: 150, height: 20 + 64 * rows }), context = small.getContext("2d");
  context.lineWidth = 2;
  cut(book, index, time_s).forEach((channels, row) => {
    const [low, high] = limits[row], count = channels[0].length;
    trace(context, channels, 0, count, (i) => 6 + (138 * i) / Math.max(count - 1, 1), (v) => 70 + 64 * row - (56 * (v - low)) / (high - low || 1));
  });
  const title = `${data.recordings[index].name}, ${clock(time_s, 1)}`;
  return element("button", { title, ariaLabel: title, onclick() {
    if (data.recordings[index] !== recording) showRecording(index);
    choose(recording.segments.findIndex((s) => s.end_s > time_s));
    mark = [time_s - book.width_s / 2, time_s + book.width_s / 2];
    look(time_s - 5 * book.width_s, 10 * book.width_s);
    $("time").scrollIntoView({ behavior: "smooth" });
  } }, small);
}

// A codebook sees shapes and not levels, so each channel's mean is removed.
const cut = (book, index, time_s) => book.sensors.map((s) => {
  const [first, stop] = [-0.5, 0.5].map((side) => Math.round((time_s + side * book.width_s - data.recordings[index].start_s) * data.sensors[s].rate_hz));
  return data.recordings[index].signals[s].map((values) => {
    const some = Array.from(values.subarray(Math.max(first, 0), stop + 1)), known = some.filter((v) => v !== MISSING);
    const mean = known.reduce((sum, v) => sum + v, 0) / known.length;
    return some.map((v) => (v === MISSING ? v : v - mean));
  });
});

function showCodebook(b, wanted) {
  const book = data.codebooks[($("codebook").value = b)];
  $("sensor").value = book.sensors[0];
  const cards = book.codewords.map((codeword, k) => {
    // A codeword's snippets share their scales, so that they can be compared.
    const ranges = codeword.snippets.map((at) => cut(book, ...at).map((x) => extremes(x, 0, Infinity)));
    const limits = book.sensors.map((_, row) => [Math.min(...ranges.map((x) => x[row][0])), Math.max(...ranges.map((x) => x[row][1]))]);
    const about = `${percent(codeword.share)} of the time` + (codeword.unit === null ? "" : `, most in ${data.units[codeword.unit].name}`);
    return element("div", { className: k === wanted ? "codeword chosen" : "codeword" },
      element("p", { title: about }, swatch(codewordColour(k)), element("b", {}, `${k} `), element("span", { className: "quiet" }, about)),
      element("div", { className: "snippets" }, ...codeword.snippets.map((at) => snippet(book, at, limits))));
  });
  layOut();
  look(view[0], view[1] - view[0]);
  $("cards").replaceChildren(...[...cards.keys()].sort((i, j) => book.codewords[j].share - book.codewords[i].share).map((k) => cards[k]));
  cards[wanted]?.scrollIntoView({ behavior: "smooth", block: "center" });
}

function showParticipation() {
  const heads = data.units.map((unit) => element("th", { scope: "col" }, unit.name));
  const rows = data.participation.map(([label, shares]) => element("tr", {},
    element("th", { scope: "row" }, swatch(colourOf(label)), label),
    ...shares.map((share) => element("td", { style: `background:rgb(66 105 208/${0.03 + Math.min(1.6 * share, 0.97)});color:${share > 0.42 ? "#fff" : INK}` }, share < 0.005 ? "" : String(Math.round(100 * share))))));
  const head = element("thead", { className: heads.length > 12 ? "tall" : "" }, element("tr", {}, element("td"), ...heads));
  $("participation").querySelector("table").append(head, element("tbody", {}, ...rows));
}

let drag, pinch;
const fingers = new Map(); // where each pointer that is down is, by its id
const laneAt = (event) => event.offsetX >= gutter && lanes.find((lane) => event.offsetY >= lane.y && event.offsetY < lane.y + lane.height);
function follow(event) {
  const span = view[1] - view[0], whole = recording.end_s - recording.start_s;
  if (drag.overview) look(recording.start_s + ((event.offsetX - gutter) / (width - gutter)) * whole - span / 2, span);
  else look(drag.start - ((event.offsetX - drag.x) / (width - gutter)) * span, span);
}
function spread() {
  const [a, b] = fingers.values();
  return { middle: (a.x + b.x) / 2, distance: Math.max(Math.hypot(a.x - b.x, a.y - b.y), 10) };
}
// The time that was between the two fingers stays between them.
function followPinch() {
  const { middle, distance } = spread(), span = Math.max((pinch.span * pinch.distance) / distance, 1);
  look(pinch.time - ((middle - gutter) / (width - gutter)) * span, span);
}
function lift(event) {
  fingers.delete(event.pointerId);
  drag = pinch = undefined;
}
canvas.onpointerdown = (event) => {
  fingers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
  canvas.setPointerCapture(event.pointerId);
  if (fingers.size > 1) {
    const { middle, distance } = spread();
    [drag, pinch] = [undefined, { distance, time: timeOf(middle), span: view[1] - view[0] }];
  } else {
    drag = { x: event.offsetX, start: view[0], overview: event.offsetY < 28 };
    follow(event);
  }
};
// One finger may scroll the page, but the browser must leave two to the pinch.
canvas.addEventListener("touchmove", (event) => event.targetTouches.length > 1 && event.cancelable && event.preventDefault(), { passive: false });
canvas.onpointermove = (event) => {
  if (fingers.has(event.pointerId)) fingers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
  if (pinch) return followPinch();
  if (drag && (drag.moved ||= Math.abs(event.offsetX - drag.x) > 3)) follow(event);
  const t = timeOf(event.offsetX), text = !drag && event.pointerType !== "touch" && laneAt(event)?.tell?.(t), tip = $("tip");
  Object.assign(tip, { hidden: !text, textContent: `${clock(t, 1)} · ${text}` });
  tip.style.cssText = `left:${Math.min(event.clientX + 12, innerWidth - 240)}px;top:${event.clientY + 16}px`;
};
canvas.onpointerup = (event) => {
  const t = timeOf(event.offsetX), lane = drag && !drag.moved && laneAt(event);
  const covers = (s) => s.start_s <= t && t < s.end_s, own = recording.segments.indexOf(lane?.segments?.find(covers));
  const index = own >= 0 ? own : recording.segments.findIndex(covers);
  if (lane?.click) lane.click(t);
  else if (lane && index >= 0) choose(index);
  lift(event);
};
canvas.onpointercancel = lift;
canvas.onpointerleave = () => ($("tip").hidden = true);
canvas.addEventListener("wheel", (event) => {
  const span = view[1] - view[0];
  if (event.ctrlKey || event.metaKey) zoom(Math.exp(Math.max(-40, Math.min(40, event.deltaY)) / 100), timeOf(event.offsetX));
  else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) look(view[0] + (event.deltaX / width) * span, span);
  else return;
  event.preventDefault();
}, { passive: false });
canvas.onkeydown = (event) => {
  const kind = event.shiftKey ? "-mistake" : "";
  $({ ArrowLeft: `previous${kind}`, ArrowRight: `next${kind}`, "+": "zoom-in", "=": "zoom-in", "-": "zoom-out" }[event.key])?.click();
};
$("zoom-in").onclick = () => zoom(0.5);
$("zoom-out").onclick = () => zoom(2);
$("zoom-all").onclick = () => look(0, Infinity);
for (const [way, direction] of [["previous", -1], ["next", 1]]) {
  $(way).onclick = () => step(direction, () => true);
  for (const [name, kind] of markedKinds) $(`${way}-${name}`).onclick = () => step(direction, kind.test);
}
$("recording").onchange = (event) => showRecording(+event.target.value);
$("codebook").onchange = (event) => showCodebook(+event.target.value);
$("sensor").onchange = (event) => showCodebook(data.codebooks.findIndex((x) => x.sensors[0] === +event.target.value));
window.onresize = draw;

$("recording").append(...data.recordings.map((x, i) => new Option(x.name, i)));
$("codebook").append(...data.codebooks.map((x, i) => new Option(x.name, i)));
$("sensor").append(...[...new Set(data.codebooks.map((x) => x.sensors[0]))].map((s) => new Option(data.sensors[s].name, s)));
for (const [name, kind] of Object.entries(MARKED)) $(`${name}s`).hidden = !kind.applies;
$("participation").hidden = !data.participation.length;
$("codewords").hidden = $("sensor").parentNode.hidden = !data.codebooks.length;
showParticipation();
showRecording(0);
if (data.codebooks.length) showCodebook(Math.max(data.codebooks.findIndex((x) => x.width_s >= 1), 0));
draw();
