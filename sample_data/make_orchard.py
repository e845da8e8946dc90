"""Write the sample table with categories beside this file. All of its numbers are made up."""

import csv
from pathlib import Path

import numpy as np

# Species: (full height in m, girth in cm for each metre, leaf length in cm, full crop in kg).
SPECIES = {"apple": (5, 11, 7, 60), "cherry": (9, 8, 11, 25), "walnut": (18, 10, 30, 35)}
GROWTH_BY_SOIL = {"clay": 0.9, "loam": 1.15, "sand": 0.7}
HEADER = ["tree", "species", "soil", "age", "height_m", "girth_cm", "leaf_cm", "crop_kg", "nests"]


def measure_tree(random: np.random.Generator) -> list[str]:
    species, soil = random.choice(list(SPECIES)), random.choice(list(GROWTH_BY_SOIL))
    full_height, stoutness, leaf, full_crop = SPECIES[species]
    age = random.integers(2, 40)
    size = GROWTH_BY_SOIL[soil] * (1 - np.exp(-age / 14))
    noise = random.lognormal(0, [0.05, 0.06, 0.08, 0.12])
    height = full_height * size * noise[0]
    numbers = height, stoutness * height * noise[1], leaf * noise[2], full_crop * size**2 * noise[3]
    return [species, soil, str(age), *(f"{x:.1f}" for x in numbers), str(random.integers(3))]


def make_orchard(random: np.random.Generator, trees: int = 300) -> None:
    """A survey of trees, with a tenth of the entries lost. Nothing predicts the nests."""
    with (Path(__file__).parent / "orchard.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(HEADER)
        for tree in range(1, trees + 1):
            cells = ["" if random.random() < 0.1 else cell for cell in measure_tree(random)]
            writer.writerow([f"T{tree:03}", *cells])


if __name__ == "__main__":
    make_orchard(np.random.default_rng(3))
