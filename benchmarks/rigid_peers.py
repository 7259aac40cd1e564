"""One rigid fit by ANTs or greedy on one thread, for `coregistration.py`: rigid_peers.py PEER FIXED MOVING OUT

It writes OUT/warped.nii.gz, and OUT/ras.txt, which maps fixed points to moving points. It prints the CPU seconds
that this took, without the imports.
"""

import os
import sys
import time
from pathlib import Path

os.environ |= {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1", "ANTS_RANDOM_SEED": "1"}

import numpy as np

peer, fixed, moving, out = sys.argv[1:]
Path(out).mkdir(parents=True, exist_ok=True)
if peer == "ants":
    import ants

    started, lps = time.process_time(), np.array([-1, -1, 1])
    result = ants.registration(ants.image_read(fixed), ants.image_read(moving), "Rigid", outprefix=f"{out}/")
    ants.image_write(result["warpedmovout"], f"{out}/warped.nii.gz")
    transform = ants.read_transform(result["fwdtransforms"][0])
    origin, *axes = (lps * transform.apply_to_point(tuple(lps * each)) for each in 100 * np.eye(4, 3, -1))
    np.savetxt(f"{out}/ras.txt", np.vstack([np.column_stack([*(axes - origin) / 100, origin]), [0, 0, 0, 1]]))
else:
    from picsl_greedy import Greedy3D

    started, common = time.process_time(), "-threads 1 -V 0"
    Greedy3D().execute(f"{common} -a -dof 6 -m NMI -ia-image-centers -n 100x50x0 -i {fixed} {moving} -o {out}/ras.txt")
    Greedy3D().execute(f"{common} -rf {fixed} -rm {moving} {out}/warped.nii.gz -r {out}/ras.txt")
print(time.process_time() - started)
