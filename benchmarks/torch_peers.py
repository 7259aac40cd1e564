"""Register one pair with FireANTs or ConvexAdam, on one thread of a CPU, for `peers.py`.

Both are handed an affine, whose time is not counted, and scans that are cropped to the fixed brain.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import torch

MARGIN = 8


def convexadam(fixed: sitk.Image, moving: sitk.Image, path: Path) -> None:
    """With the package's defaults."""
    from convexAdam.convex_adam_MIND import convex_adam_pt

    arrays = (torch.from_numpy(sitk.GetArrayFromImage(each)) for each in (fixed, moving))
    voxels = convex_adam_pt(*arrays, dtype=torch.float32, device=torch.device("cpu"))[..., ::-1]
    axes = np.reshape(fixed.GetDirection(), (3, 3)) * fixed.GetSpacing()
    field = sitk.GetImageFromArray(voxels @ axes.T, isVector=True)
    field.CopyInformation(fixed)
    sitk.WriteImage(field, path)


def fireants(fixed: sitk.Image, moving: sitk.Image, path: Path) -> None:
    """Its greedy method, at three scales."""
    from fireants.io import BatchedImages, Image
    from fireants.registration.greedy import GreedyRegistration

    images = (BatchedImages([Image(each, device="cpu")]) for each in (fixed, moving))
    registration = GreedyRegistration([4, 2, 1], [200, 100, 25], *images, cc_kernel_size=5, progress_bar=False)
    registration.optimize()
    registration.save_as_ants_transforms(str(path))


def main() -> None:
    peers = {each.__name__: each for each in (convexadam, fireants)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=peers)
    for name in ("fixed", "moving", "out", "affine"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    started = time.process_time()
    fixed, moving = (sitk.ReadImage(each, sitk.sitkFloat32) for each in (arguments.fixed, arguments.moving))
    filled = np.argwhere(sitk.GetArrayViewFromImage(fixed) > 0)[:, ::-1]
    ends = np.maximum(filled.min(0) - MARGIN, 0).tolist(), (filled.max(0) + MARGIN).tolist()
    fixed = fixed[tuple(map(slice, *ends))]
    moving = sitk.Resample(moving, fixed, sitk.ReadTransform(arguments.affine))
    path = arguments.out / "warp.nii"
    peers[arguments.peer](*(sitk.RescaleIntensity(each, 0, 1) for each in (fixed, moving)), path)
    transforms = [str(path), str(arguments.affine)]
    print(json.dumps({"cpu_seconds": time.process_time() - started, "transforms": transforms}))


if __name__ == "__main__":
    main()
