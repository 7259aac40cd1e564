"""Registering one scan: an ordinary function on images, which knows no method by name.

    preprocess → synthesise → recognise anatomy → predict → features → refine → check

The stages form a Dask graph, so those that do not depend on each other overlap where there are threads to spare.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .geometry import Displacement, Grid, Image, LabelMap, Warp
from .methods import table
from .methods.declaration import Role, imported
from .methods.graphs import Graph
from .methods.protocols import Infer, Model, Pair, Parameters
from .optimisers.features import FeaturePair, Pyramid
from .optimisers.unfolding import unfolded
from .preprocessing.affine import MOST_ROTATION_DEGREES
from .preprocessing.alignment import align
from .preprocessing.brain_size import scaling, zoomed, zoomed_template, zoomed_warp
from .preprocessing.field_of_view import FieldOfView
from .preprocessing.preparation import Template
from .quality.measures import measure
from .quality.previews import preview_through
from .settings import Settings
from .uncertainty.dropout import mean_and_variance

REVISION = 3
"""Stores record it. A change that moves sound results by over 0.25 mm needs a new one, beside the old.

Revision 1 compares the whole of a template that has a skull, and 2 its brain alone. Revision 3 zooms a small brain
to an adult's size.
"""

INVERTED = "its contrast is the reverse of the template's, as T2's is of T1's, so its intensities were inverted"
REDRAWN = "its contrast is not the template's, so the template was redrawn in the scan's contrast for it"
UNRECOGNISED = "the segmenter is unsure of its anatomy or of the template's, so it was matched by intensities alone"
TURNED = "its header gives it another orientation than the template's, so it was turned"

Timer = Callable[[str], AbstractContextManager[Any]]


@dataclass(frozen=True, eq=False)
class Scan:
    image: Image
    lesion: LabelMap | None = None
    months: float | None = None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`storage/README.md` says what the channels hold."""

    image: Image
    truncation: float | None = None


@dataclass(frozen=True, eq=False)
class Registration:
    """All that is kept of one registration."""

    warp: Warp
    scan_grid: Grid
    quality: dict[str, float]
    warnings: list[str]
    preview: np.ndarray
    whole_head: bool
    view: FieldOfView
    uncertainty: Uncertainty | None = None
    synthesis: Image | None = None
    """The image that was registered in place of the scan, its standard deviation, and the scan."""
    recognition: Any = None
    """What the anatomy stage found in the scan, which its outputs can reuse."""


@dataclass(frozen=True, eq=False)
class PipelineConfig:
    """All that a result depends on, besides the scan. It can be sent to a worker."""

    template: Template
    settings: Settings
    parameters: Parameters
    models: Mapping[str, Model]
    """By role."""
    zoom: float = 1.0
    """The stages see the template and the scan this many times larger."""

    @property
    def roles(self) -> dict[str, Role]:
        kinds = {role: model.kind for role, model in self.models.items()} | {"refine": self.settings.refiner}
        return {role: table.methods()[kind].roles[role] for role, kind in kinds.items() if kind != "none"}

    def require_age(self, months: float | None) -> None:
        for model in self.models.values():
            model.config.require_age(months)


class Pipeline:
    """It keeps the loaded networks, and what they make of the template. Several threads may share it."""

    def __init__(self, config: PipelineConfig, device: str | None = None) -> None:
        self.config, self.device = config, device
        self.template = zoomed_template(config.template, config.zoom)
        self.stages = {
            role: imported(use.build)(config.models.get(role), config.parameters) for role, use in config.roles.items()
        }
        self._made: dict[str, Any] = {}
        self._locks: dict[str, threading.Lock] = {}

    def _once(self, key: str, make: Callable[[], Any]) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]

    def infer(self, role: str, network: str, patches: np.ndarray, /, **options: Any) -> np.ndarray:
        """Run a network of a role's model in this process."""
        model = self.config.models[role]
        load = table.methods()[model.kind].loader
        networks = self._once(model.checksum, lambda: imported(load)(model, self.device or "cpu"))
        return networks(network, patches, **options)

    def study(self, infer: Infer) -> Any:
        """What the anatomy stage makes of the template."""
        return self._once("anatomy", partial(self.stages["anatomy"].study, self.template, infer))

    def preprocess(self, scan: Scan, infer: Infer | None = None) -> Pair:
        """With `infer`, the anatomy stage may mend the alignment."""
        template, zoom = self.template, self.config.zoom
        self.config.require_age(scan.months)
        invert = all(use.inverts_contrast for use in self.config.roles.values())
        pair = Pair(
            template, align(template, zoomed(scan.image, zoom), invert_contrast=invert), scan.months, self.device
        )
        if infer:
            pair = self.stages["anatomy"].mend(pair, self.study(infer), infer)
        alignment = pair.alignment.masking(template, scan.lesion and zoomed(scan.lesion, zoom))
        return replace(pair, alignment=alignment.completed(pair.template))

    def recognise(self, infer: Infer, pair: Pair) -> Pair:
        return self.stages["anatomy"].guide(pair, self.study(infer), infer)

    def synthesise(self, infer: Infer, pair: Pair) -> Pair:
        return self.stages["synthesis"].synthesise(pair, infer)

    def features(self, role: str, infer: Infer, pair: Pair | None) -> Pyramid:
        """Of a scan, or of the template."""
        spacings_mm = self.stages["refine"].spacings_mm if "refine" in self.stages else ()
        extract = partial(self.stages[role].features, self.template, pair and pair.alignment, spacings_mm, infer)
        return extract() if pair else self._once(role, extract)

    def predict(self, infer: Infer, pair: Pair, seed: int | None = None) -> Displacement | None:
        """The networks know adult anatomy, and would mislead a refiner on any other."""
        if pair.unrecognised and "refine" in self.stages and seed is None:
            return None
        return self.stages["init"].predict(pair, infer, seed)

    def refine(self, pair: Pair, start: Displacement | None) -> Displacement:
        return self.stages["refine"].refine(pair, start)

    def check(self, scan: Scan, pair: Pair, field: Displacement | None, sampled: Image | None) -> Registration:
        """Mend any folds, round the field as it is stored, and measure the fit."""
        template, alignment, settings = pair.template, pair.alignment, self.config.settings
        field = unfolded(field or Displacement.identity(template.at(4.0).grid))
        uncertainty = Uncertainty(sampled) if sampled else None
        if settings.uncertainty == "hessian":
            from .uncertainty.hessian import posterior  # it brings in torch

            found = posterior(template, alignment, field, settings.modes, self.device)
            field, uncertainty = unfolded(found.residual), Uncertainty(found.covariance, found.truncation)
        warp = Warp(alignment.affine, field.rounded())
        quality = measure(template, alignment, warp, close_fit="refine" in self.stages or "anatomy" in self.stages)
        if pair.confidence is not None:
            quality |= {"confidence": round(pair.confidence, 5), "redrawn": float(template.outline is not None)}
        notes = {
            INVERTED: alignment.reversed_contrast,
            REDRAWN: template.outline is not None,
            UNRECOGNISED: pair.unrecognised,
            TURNED: quality["rotation"] > MOST_ROTATION_DEGREES,
        }
        result = Registration(
            warp,
            scan.image.grid,
            quality,
            [note for note, holds in notes.items() if holds],
            preview_through(warp, alignment.view.blanked((pair.unsynthesised or alignment).scan), template.grid),
            alignment.whole_head,
            alignment.view,
            uncertainty,
            _synthesis_of(pair),
            pair.recognition,
        )
        return result if self.config.zoom == 1 else _zoomed(result, 1 / self.config.zoom, means=sampled is not None)

    def register(
        self, scan: Scan, infer: Callable[..., np.ndarray] | None = None, timer: Timer | None = None
    ) -> Registration:
        """`infer` stands in for this pipeline's own, to run the networks elsewhere. `timer` wraps each stage."""
        graph, settings = Graph(), self.config.settings
        infers = {role: partial(infer or self.infer, role) for role in self.config.models}

        def add(stage: Callable[..., Any], *arguments: Any) -> Any:
            def run(*values: Any) -> Any:
                with timer(stage.__name__) if timer else nullcontext():
                    return stage(*values)

            return graph.add(run, *arguments)

        as_trained = {"synthesis", "features"} & self.stages.keys()  # those models know the template's own contrast
        mending = None if as_trained else infers.get("anatomy")
        pair, field, sampled = add(self.preprocess, scan, mending), None, None
        if "synthesis" in self.stages:
            pair = add(self.synthesise, infers["synthesis"], pair)
        aligned = pair
        if "anatomy" in self.stages:
            pair = add(self.recognise, infers["anatomy"], pair)
        if settings.uncertainty == "dropout":
            samples = [add(self.predict, infers["init"], pair, seed) for seed in range(settings.samples)]
            sampled = graph.add(lambda pair, *fields: mean_and_variance(pair.alignment.affine, *fields), pair, *samples)
            field = graph.add(lambda moments: Displacement(moments.grid, moments.values[:3]), sampled)
        elif "init" in self.stages:
            field = add(self.predict, infers["init"], pair)
        if "features" in self.stages:
            fixed, moving = (add(self.features, "features", infers["features"], each) for each in (None, aligned))
            pair = graph.add(_with_features, pair, fixed, moving)
        if "refine" in self.stages:
            field = add(self.refine, pair, field)
        return graph.compute(add(self.check, scan, pair, field, sampled))


def _with_features(pair: Pair, fixed: Pyramid, moving: Pyramid) -> Pair:
    return replace(pair, features=FeaturePair(fixed, moving))


def _zoomed(result: Registration, factor: float, *, means: bool) -> Registration:
    """With `means`, the uncertainty's first three channels are lengths. All others are squared lengths."""
    warp, uncertainty = zoomed_warp(result.warp, factor), result.uncertainty
    if uncertainty:
        image = zoomed(uncertainty.image, factor)
        factors = np.repeat([factor if means else factor**2, factor**2], 3).reshape(6, 1, 1, 1)
        uncertainty = replace(uncertainty, image=Image(image.grid, image.values * factors))
    return replace(
        result,
        warp=Warp(warp.affine, warp.residual.rounded()),
        view=FieldOfView(factor * result.view.through(scaling(1 / factor)).cuts),
        uncertainty=uncertainty,
        synthesis=result.synthesis and zoomed(result.synthesis, factor),
        recognition=None,
    )


def _synthesis_of(pair: Pair) -> Image | None:
    if not pair.unsynthesised:
        return None
    image = pair.alignment.scan
    spread = pair.spread.values if pair.spread else np.zeros_like(image.values)
    channels = np.stack([image.values, spread, pair.unsynthesised.scan.resampled(image.grid).values])
    return pair.alignment.view.blanked(Image(image.grid, channels))
