"""Write the sample table and ratings beside this file. All of their numbers are made up."""

import csv
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent
# Name: (mean, response to the season, response to the clouds, decimals).
READINGS = {
    "high_c": (15.0, 8.0, -2.0, 1),
    "low_c": (6.0, 6.5, 1.0, 1),
    "soil_c": (11.0, 6.0, -0.4, 1),
    "humidity": (70.0, -5.0, 7.0, 0),
    "sun_hours": (7.5, 2.0, -1.5, 1),
    "pressure_hpa": (1014.0, 1.0, -6.0, 1),
    "solar_kwh": (14.0, 4.0, -2.5, 2),
    "heating_kwh": (36.0, -15.0, 3.0, 2),
}


def write(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with (FOLDER / name).open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def make_table(random: np.random.Generator, days: int = 120) -> None:
    """A year of weather, every third day, with a tenth of the readings lost."""
    season = -1.4 * np.cos(2 * np.pi * np.arange(days) / days)
    clouds = random.standard_normal(days)
    columns = []
    for mean, by_season, by_clouds, decimals in READINGS.values():
        signal = by_season * season + by_clouds * clouds
        values = mean + signal + 0.08 * signal.std() * random.standard_normal(days)
        columns.append(["" if random.random() < 0.1 else f"{v:.{decimals}f}" for v in values])
    dates = [date(2025, 1, 1) + timedelta(3 * day) for day in range(days)]
    skies = np.where(clouds > 0, "cloudy", "clear")
    write("table.csv", ["date", "sky", *READINGS], zip(dates, skies, *columns, strict=True))


def make_ratings(random: np.random.Generator, users: int = 120, items: int = 60) -> None:
    """Half stars from three tastes and two offsets. A tenth of the ratings is held out."""
    tastes = 0.45 * random.standard_normal((users, 3)) @ random.standard_normal((3, items))
    offsets = random.normal(0, 0.3, (users, 1)) + random.normal(0, 0.4, items)
    stars = 3.3 + offsets + tastes + random.normal(0, 0.25, tastes.shape)
    stars = np.clip(np.round(2 * stars) / 2, 0.5, 5)
    draw = random.random(stars.shape)
    for name, chosen in (("ratings.csv", draw < 0.36), ("ratings-test.csv", draw > 0.96)):
        rows = ((f"u{i + 1:03}", f"film{j + 1:02}", stars[i, j]) for i, j in np.argwhere(chosen))
        write(name, ["user", "item", "rating"], rows)


if __name__ == "__main__":
    make_table(np.random.default_rng(1))
    make_ratings(np.random.default_rng(2))
