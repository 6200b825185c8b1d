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
  const count = Object.values(probabilities).filter((value) => value >= threshold).length;
  const links = count === 1 ? "link" : "links";
  document.getElementById("shown").textContent = `${threshold.toFixed(2)}: ${count} ${links}`;
  offerFullSize();
}

// The whole graph is shown at first, however small that makes it.
function offerFullSize() {
  const shown = drawings.find((drawing) => !drawing.hidden);
  enlarge.hidden = shown.clientWidth >= 0.85 * parseFloat(shown.style.getPropertyValue("--width"));
}

slider.addEventListener("input", showEdges);
window.addEventListener("resize", offerFullSize);
enlarge.addEventListener("change", (event) => {
  document.getElementById("graph").classList.toggle("full-size", event.target.checked);
});
showEdges();
