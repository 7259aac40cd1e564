"""Registering made-up scans in this process, with no files, and how far a result is from the truth."""

from dataclasses import replace

import numpy as np
import pytest

from learnreg_dist import Settings
from learnreg_dist.cohort.run_config import RunConfig
from learnreg_dist.geometry import Displacement, Grid, Warp
from learnreg_dist.io.images import as_nibabel, source_of
from learnreg_dist.methods import table
from learnreg_dist.methods.declaration import imported
from learnreg_dist.pipeline import Pipeline, Scan
from learnreg_dist.presets import Presets
from learnreg_dist.simulation.deformations import distances_mm

BUNDLED = Presets.load().bundled
WITH_OWN_ANATOMY = Presets.load(1).bundled


def pipeline_for(template, **settings):
    source = source_of(as_nibabel(template.grid, template.values), "the template")
    return Pipeline(RunConfig.check(source, Settings(**settings)).pipeline)


def changed(pipeline, **parts):
    """With other parts of its config."""
    return Pipeline(replace(pipeline.config, **parts))


def registered(template, scan, **settings):
    return pipeline_for(template, **settings).register(Scan(scan))


def networks_of(model):
    """The `Infer` that the pipeline would load."""
    return imported(table.methods()[model.kind].loader)(model, "cpu")


def affine_only(affine):
    return Warp(affine, Displacement.identity(Grid.upright((2, 2, 2), 1)))


def error_mm(warp, truth, template):
    return float(distances_mm(warp, truth, template).mean())


def share_left(warp, truth, template):
    """Of the error of the warp's own affine. With no deformation it is 1."""
    return error_mm(warp, truth, template) / error_mm(affine_only(warp.affine), truth, template)


def error_near_mm(warp, truth, template, region):
    points = template.grid.points()[:, region & (template.values > 20)]
    return float(np.linalg.norm(warp(points) - truth(points), axis=0).mean())


def no_gain_yet(reason):
    """The test states the gain that a method should bring. Once it does, the mark must go."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
