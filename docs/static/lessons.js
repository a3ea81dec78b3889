// Gives each teaching figure its sliders. docs/frames.py draws the frames, and describes how they are packed.

async function unpackLesson(base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// Adds a labelled slider to `parent`, and returns its input, whose value is a place among the stops.
function addSlider(parent, { label, stops, start }) {
  const input = Object.assign(document.createElement("input"), { type: "range", max: stops.length - 1, value: start });
  const name = Object.assign(document.createElement("span"), { textContent: label });
  const readout = document.createElement("span");
  const showStop = () => {
    readout.textContent = stops[input.valueAsNumber];
    input.setAttribute("aria-valuetext", readout.textContent);
  };
  input.setAttribute("aria-label", label);
  input.addEventListener("input", showStop);
  showStop();
  parent.appendChild(document.createElement("label")).append(name, input, readout);
  return input;
}

async function startLesson(element) {
  const { sliders, lines, frames } = await unpackLesson(element.dataset.frames);
  const inputs = sliders.map((slider) => addSlider(element.querySelector(".lesson-sliders"), slider));
  const showFrame = () => {
    // The last slider changes fastest, like the last digit of a number.
    const place = inputs.reduce((before, input, k) => before * sliders[k].stops.length + input.valueAsNumber, 0);
    const { runs, caption } = frames[place];
    const svg = runs.flatMap(([start, length]) => lines.slice(start, start + length)).join("\n");
    element.querySelector("img").src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(svg)}`;
    element.querySelector(".lesson-caption").textContent = caption;
  };
  element.addEventListener("input", showFrame);
  showFrame();
}

document.addEventListener("DOMContentLoaded", () => document.querySelectorAll(".lesson").forEach(startLesson));
