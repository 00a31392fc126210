"""Renew the tutorial's pictures. Follow the tutorial first, and run this in the folder that holds ``demo``."""

from pathlib import Path

from PIL import Image

PICTURES = Path(__file__).parents[1] / "docs/pictures"
GROUPS = "demo/out/group/groups/figures/isc-intact-learner-minus-native"
SOURCES = {
    "series": "demo/series.png",
    "isc": "demo/out/group/main/figures/isc-intact-isc.png",
    "alignment": "demo/out/group/main/figures/data-quality-intact-alignment-in-time.png",
    "groups": f"{GROUPS}-effect.png",
    "peak": f"{GROUPS}-participants-at-the-peak.png",
}
SCALE = 0.6

for name, source in SOURCES.items():
    image = Image.open(source).convert("RGB")
    smaller = image.resize((round(SCALE * image.width), round(SCALE * image.height)), Image.Resampling.LANCZOS)
    smaller.quantize(256, Image.Quantize.FASTOCTREE).save(PICTURES / f"{name}.png", optimize=True)
