from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]


def save(figure, name, colours=64):
    """As a small picture for the manual."""
    path = ROOT / f"docs/pictures/{name}.png"
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(colours).save(path, optimize=True)
