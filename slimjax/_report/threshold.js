const slider = document.getElementById("threshold");
const enlarge = document.getElementById("enlarge");
const drawings = [...document.querySelectorAll(".drawing")];

function showEdges() {
  const threshold = Number(slider.value);
  const chosen = drawings.find((drawing) => Number(drawing.dataset.threshold) <= threshold);
  for (const drawing of drawings) drawing.hidden = drawing !== chosen;
  const probabilities = JSON.parse(chosen.dataset.probabilities);
  for (const part of chosen.querySelectorAll("[id^='edge-']")) {
    part.style.display = probabilities[part.id.split("-")[1]] >= threshold ? "" : "none";
  }
  const lines = [...chosen.querySelectorAll(".layers [id$='-line']")];
  const count = lines.filter((line) => line.style.display !== "none").length;
  const links = count === 1 ? "link" : "links";
  document.getElementById("shown").textContent = `${threshold.toFixed(2)}: ${count} ${links}`;
  fitToPage();
}

// The whole graph is shown at first: as a column, if its layers would shrink too far to be read.
function fitToPage() {
  const shown = drawings.find((drawing) => !drawing.hidden);
  const [layers, column] = shown.children;
  const scale = shown.clientWidth / parseFloat(layers.style.getPropertyValue("--width"));
  const isFullSize = enlarge.querySelector("input").checked;
  document.getElementById("graph").classList.toggle("full-size", isFullSize);
  enlarge.hidden = scale >= 0.85;
  if (column) {
    layers.hidden = scale < (shown.clientWidth < 600 ? 0.8 : 0.6) && !isFullSize;
    column.hidden = !layers.hidden;
  }
}

slider.addEventListener("input", showEdges);
window.addEventListener("resize", fitToPage);
enlarge.addEventListener("change", fitToPage);
showEdges();
