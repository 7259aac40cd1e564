"""Does quality control tell wrong fits from right ones, with no cohort to compare with?

A spoiled fit's error is its mean distance, over the template's brain, from the fit of the intact scan. The limits in
`quality/flags.py` were set on the `tuning` people alone. People take turns with two templates and three settings.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import spoilers
from common import TEMPLATE, id_of, image, labels_of, parser, print_table
from threadpoolctl import threadpool_limits

from learnreg_dist import ScanError, Settings, kernels
from learnreg_dist.cohort.run_config import RunConfig
from learnreg_dist.geometry import Affine, compose
from learnreg_dist.methods.protocols import Pair
from learnreg_dist.pipeline import Pipeline, Registration, Scan
from learnreg_dist.preprocessing.affine import affine_similarity
from learnreg_dist.preprocessing.preparation import normalised
from learnreg_dist.quality.flags import own_reasons
from learnreg_dist.simulation.deformations import random_displacement

WRONG_MM, RIGHT_MM = 4.0, 2.0
SPOILED_SCANS = 4  # of each person who is spoiled, besides two spoiled fits
SETTINGS = ({}, {}, {}, {"preset": "fast"}, {"init": "none"})

Row = dict[str, Any]


class Misaligning(Pipeline):
    error = Affine()

    def preprocess(self, scan: Scan, infer: Any = None) -> Pair:
        pair = super().preprocess(scan, infer)
        found, affine = pair.alignment, pair.alignment.affine @ self.error
        similarity = affine_similarity(pair.template, found.scan, affine, found.view)
        return replace(pair, alignment=replace(found, affine=affine, similarity=similarity))


class Disturbing(Pipeline):
    seed = 0

    def check(self, scan: Scan, pair: Pair, field: Any, sampled: Any) -> Registration:
        random = np.random.default_rng(self.seed)
        error = random_displacement(field.grid, random, random.uniform(3, 9), random.uniform(10, 30))
        return super().check(scan, pair, compose(field, error.resampled(field.grid)), sampled)


@cache
def pipeline(kind: type[Pipeline], template: Path | None, turn: int) -> Any:
    return kind(RunConfig.check(template, Settings(**SETTINGS[turn])).pipeline)


def fits_of(path: Path, others: list[Path], template: Path | None, turn: int, spoil: int | None) -> Iterator[Row]:
    """`spoil` is the number of the first spoiler to use."""
    seed, plain = zlib.crc32(path.name.encode()), pipeline(Pipeline, template, turn)
    random, fixed, scan = np.random.default_rng(seed), plain.config.template, image(path)
    points = fixed.at(4.0).grid.points()[:, fixed.brain(4.0) > 0.5]
    intact = plain.register(Scan(scan))

    def row(kind: str, spoiled: spoilers.Spoiled, by: Pipeline = plain) -> Row:
        try:
            result = by.register(Scan(spoiled.scan))
        except ScanError:
            return {"kind": kind, "error_mm": np.inf, "quality": None}
        apart = np.linalg.norm(result.warp(points) - spoiled.moved(intact.warp(points)), axis=0)
        return {"kind": kind, "error_mm": float(apart.mean()), "quality": result.quality}

    yield {"kind": "intact" if not others else "patient's T1", "error_mm": 0.0, "quality": intact.quality}
    for other in others:
        yield row(f"real {other.name.split('_')[-1].split('.')[0]}", spoilers.Spoiled(image(other)))
    if spoil is None:
        return
    brain = scan.values > 0 if others else labels_of(path).labels > 0
    for number in range(spoil, spoil + SPOILED_SCANS):
        spoiler = spoilers.OF_SCANS[number % len(spoilers.OF_SCANS)]
        yield row(spoiler.__name__, spoiler(normalised(scan), brain, random))
    misaligning, disturbing = (pipeline(kind, template, turn) for kind in (Misaligning, Disturbing))
    misaligning.error, disturbing.seed = spoilers.wrong_affine(fixed.centre, random), seed
    yield row("wrong_affine", spoilers.Spoiled(scan), misaligning)
    yield row("wrong_field", spoilers.Spoiled(scan), disturbing)


def people(data: Path, part: str) -> list[tuple[Path, list[Path], bool]]:
    """Each T1, the other contrasts that are aligned with it, and whether it is spoiled."""
    first = ("tuning", "held-out").index(part)
    oasis, ixi = (sorted(data.glob(f"{folder}/*_T1w.nii.gz")) for folder in ("oasis/train", "ixi"))
    ixi = [each for number, each in enumerate(ixi) if bool(number % 4) == bool(first)]
    patients = [sorted(data.glob(f"{folder}/*_T1w.nii.gz"))[first] for folder in ("contrasts", "clinical")]
    return [
        *((each, sorted(set(each.parent.glob(f"{id_of(each)}_*")) - {each}), False) for each in patients),
        *((each, [], True) for each in oasis[first::2]),
        *((each, [], number < (31 if first else 19)) for number, each in enumerate(ixi)),
    ]


def summary(name: str, rows: list[Row]) -> list[object]:
    def flagged(some: list[Row]) -> str:
        return f"{sum(not row['quality'] or bool(own_reasons(row['quality'])) for row in some)} of {len(some)}"

    classes = np.digitize([row["error_mm"] for row in rows], [RIGHT_MM, WRONG_MM])
    return [name, *(flagged([row for row, at in zip(rows, classes, strict=True) if at == each]) for each in range(3))]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--part", choices=("tuning", "held-out"), default="held-out")
    given, rows = arguments.parse_args(), []
    given.work.mkdir(parents=True, exist_ok=True)
    for number, (path, others, spoil) in enumerate(people(given.data, given.part)):
        if not (kept := given.work / f"{id_of(path)}.json").exists():
            template = given.data / TEMPLATE if number % 2 else None
            first = number * SPOILED_SCANS if spoil else None
            kept.write_text(json.dumps(list(fits_of(path, others, template, number % len(SETTINGS), first))))
        rows += json.loads(kept.read_text())
    table = [summary(kind, [row for row in rows if row["kind"] == kind]) for kind in sorted({r["kind"] for r in rows})]
    table.append(summary("all but intact", [row for row in rows if row["kind"] != "intact"]))
    print_table(["fits flagged", f"under {RIGHT_MM:g} mm", "between", f"over {WRONG_MM:g} mm"], table)


if __name__ == "__main__":
    with threadpool_limits(1), kernels.on_threads(1):
        main()
