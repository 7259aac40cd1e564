"""What each of the derivatives costs: CPU seconds in the worker that registered the scan, and megabytes."""

import time
from dataclasses import replace
from functools import partial

from common import TEMPLATE, parser, print_table

import learnreg_dist as learnreg
from learnreg_dist.cohort.outputs import OUTPUTS, Result
from learnreg_dist.execution.environment import reuse_freed_memory

NAMES = "h5", "scan", "mask", "labels", "tissues", "corrected", "field", "jacobian"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--oasis-template", action="store_true", help="in place of the default one")
    arguments, costs = options.parse_args(), {}
    arguments.work.mkdir(parents=True)
    reuse_freed_memory()

    def timed(name: str, write, result: Result) -> None:
        """The second scan's figures are kept, since the first pays for imports."""
        started = time.process_time()
        write(result)
        megabytes = sum(path.stat().st_size for path in result.written) / 1e6
        costs[name + result.style.res] = [f"{time.process_time() - started:.2f}", f"{megabytes:.1f}"]

    OUTPUTS.update({name: replace(each, write=partial(timed, name, each.write)) for name, each in OUTPUTS.items()})
    scans, out = sorted((arguments.data / "oasis/train").glob("*_T1w.nii.gz"))[:2], arguments.work / "store"
    template, to = arguments.data / TEMPLATE if arguments.oasis_template else None, arguments.work / "derivatives"
    learnreg.register(scans, out, template=template, derivatives=to, outputs=NAMES, workers=1)
    learnreg.export(out, to, outputs=["scan", "jacobian"], resolution=2, workers=1)
    stored = max(sum(path.stat().st_size for path in each.glob("*/*")) for each in out.glob("subjects/*/"))
    rows = [[name, *cost] for name, cost in costs.items()]
    print_table(["", "core-seconds", "MB"], [["the store", "", f"{stored / 1e6:.1f}"], *rows])


if __name__ == "__main__":
    main()
