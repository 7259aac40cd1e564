"""How far a T2 scan lands from where its own T1 lands, over the brain outside the tumour."""

import numpy as np
from common import TEMPLATE, affine_of, id_of, image, labels_of, learnreg, parser, print_table

from learnreg_dist.store.cohort import CohortStore


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--flags", action="append", help='of one T2 run, as in --flags="--metric mi"; may be repeated')
    options.add_argument("--minutes", type=float, help="also train across contrasts on the first three cases")
    arguments = options.parse_args()
    folder, template = (arguments.data / "tumour").absolute(), arguments.data / TEMPLATE
    cases, runs = sorted(folder.glob("*_T1w.nii.gz")), arguments.flags or [""]
    second = [str(case).replace("_T1w", "_T2w") for case in cases]
    if arguments.minutes:
        model, listed = arguments.work / "model", arguments.work / "training.csv"
        arguments.work.mkdir(parents=True, exist_ok=True)
        listed.write_text("\n".join(["subject,image,t2", *(f"s{n},{cases[n]},{second[n]}" for n in range(3))]))
        if not (model / "card.json").exists():
            flags = "--cross-contrast", "--pairs", "atlas", "--validation", 0, "--minutes", arguments.minutes
            learnreg("train", "momentum", listed, "--template", template, "--out", model, *flags)
        runs.append(f"--init {model} --preset fast")

    def registered(name: str, scans: list, flags: str) -> CohortStore:
        learnreg(
            "register", *scans, "--template", template, "--out", arguments.work / name, "--no-dashboard", *flags.split()
        )
        return CohortStore.open(arguments.work / name)

    first, rows = registered("t1", cases, ""), {}
    stores = {flags or "default": registered(f"t2-{number}", second, flags) for number, flags in enumerate(runs)}
    fixed = image(template).coarsened(2.0)
    for case in cases:
        own = first.warp(id_of(case))
        points = fixed.grid.points()[
            :, (fixed.values > 0.1 * fixed.values.max()) & (own.pull(labels_of(case, "tumour"), fixed.grid).labels == 0)
        ]
        warps = {name: store.warp(id_of(case)) for name, store in stores.items()}
        for name, warp in {"affine alone": affine_of(next(iter(warps.values()))), **warps}.items():
            rows.setdefault(name, []).append(np.linalg.norm(warp(points) - own(points), axis=0).mean())
    table = [[name, *(f"{value:.2f}" for value in (*errors, np.mean(errors)))] for name, errors in rows.items()]
    print_table(["T2 run", *map(id_of, cases), "mean, mm"], table)


if __name__ == "__main__":
    main()
