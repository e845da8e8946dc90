"""Write the sample film ratings beside this file. Viewers, films and stars are all made up."""

import csv
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
GENRES = ("comedy", "crime", "horror", "musical", "space", "western")


def make_films(random: np.random.Generator, viewers: int = 400, per_genre: int = 30) -> None:
    """Viewers mostly pick the genres that they like. A fifth of the ratings is held out."""
    genres = np.repeat(np.arange(len(GENRES)), per_genre)
    films = [f"{GENRES[genre]}{j % per_genre + 1:02}" for j, genre in enumerate(genres)]
    tastes = random.standard_normal((viewers, len(GENRES)))[:, genres]
    appeal = 2 * tastes + random.standard_normal(len(films)) + random.gumbel(size=tastes.shape)
    is_watched = np.argsort(np.argsort(-appeal)) < random.integers(8, 40, (viewers, 1))
    offsets = random.normal(0, 0.3, (viewers, 1)) + random.normal(0, 0.5, len(films))
    noise = random.uniform(0.2, 0.8, (viewers, 1)) * random.standard_normal(tastes.shape)
    stars = np.clip(np.round(2.8 + offsets + 0.7 * tastes + noise), 1, 5).astype(int)
    is_held = random.random(stars.shape) < 0.2
    for name, chosen in (("films.csv", ~is_held), ("films-test.csv", is_held)):
        rows = [
            (f"v{i + 1:03}", films[j], stars[i, j]) for i, j in np.argwhere(chosen & is_watched)
        ]
        with (FOLDER / name).open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([("viewer", "film", "stars"), *rows])


if __name__ == "__main__":
    make_films(np.random.default_rng(0))
