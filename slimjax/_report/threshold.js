const slider = document.getElementById("threshold");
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
}

slider.addEventListener("input", showEdges);
showEdges();
