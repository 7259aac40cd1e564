"""The template, models and schedule of a registration, checked before anything is written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..errors import UsageError
from ..geometry import Image
from ..io.images import ImageLike
from ..io.places import Place, local
from ..io.sources import Source
from ..io.subjects import Subject, without_ages
from ..io.templates import find_template, fingerprint
from ..methods import table
from ..methods.anatomy import METHOD as SEGMENTER
from ..methods.protocols import Model
from ..pipeline import REVISION, PipelineConfig
from ..preprocessing.brain_size import zoom_for, zoomed, zoomed_template
from ..preprocessing.preparation import FINEST_MM, Template
from ..presets import Presets, released_model
from ..settings import Settings
from ..store.cohort import CohortStore
from ..store.documents import as_json, differences
from ..store.models import load_model
from .templates import SKULL_KEPT, SKULL_LEFT_OUT, read_template, require_own_template, without_skull

Described = dict[str, Any]

_UNRECORDED = {"pipeline": 1, "preset_version": 1}  # the first release did not write these down


def _load_models(settings: Settings, presets: Presets) -> dict[str, Model]:
    """By role. One folder may serve several, and a model that predicts may bring an anatomy network."""
    models: dict[str, Model] = {}
    for role in ("init", "synthesis", "features"):
        if (name := getattr(settings, role)) and (role, name) != ("init", "none"):
            folder, kinds = (
                presets.bundled if (role, name) == ("init", "bundled") else local(name),
                table.kinds_for(role),
            )
            loaded = (each for each in models.values() if each.folder == folder.absolute() and each.kind in kinds)
            models[role] = next(loaded, None) or load_model(folder, kinds)
    init = models.get("init")
    own = init and init.kind in table.kinds_for("anatomy") and init.config.has_role("anatomy")
    if init and own:
        if settings.anatomy not in (None, "none"):
            raise UsageError(f"{init.folder}: this model needs its own anatomy network, and takes no segmenter")
        models["anatomy"] = init
    elif (name := settings.anatomy or ("bundled" if init and init.config.wants_segmenter else "none")) != "none":
        models["anatomy"] = load_model(presets.segmenter if name == "bundled" else local(name), [SEGMENTER.kind])
    return models


def _segmenter(models: Mapping[str, Model]) -> str | None:
    return next((each.checksum for each in models.values() if each.kind == SEGMENTER.kind), None)


@dataclass(frozen=True, eq=False)
class RunConfig:
    pipeline: PipelineConfig
    presets: Presets
    template_source: Source
    image: Image
    """The template, as it was read."""
    revision: int = REVISION
    warnings: tuple[str, ...] = ()

    @classmethod
    def check(
        cls, template: Place | ImageLike | Source | None, settings: Settings, recorded: Described | None = None
    ) -> "RunConfig":
        """`recorded` describes the results that are to be added to: their presets and their schedule are kept."""
        recorded = None if recorded is None else _UNRECORDED | recorded
        if recorded and recorded["pipeline"] > REVISION:
            raise UsageError(
                f"the results so far are of the pipeline's revision {recorded['pipeline']}; upgrade learnreg"
            )
        presets = Presets.load(recorded["preset_version"] if recorded else None)
        models = _load_models(settings, presets)
        predictor = models["init"].checksum if "init" in models else None
        parameters = presets.parameters(settings, predictor, guided=bool(_segmenter(models)))
        if recorded:
            schedules = {name: recorded.get(name, []) for name in ("schedule", "schedule_for_reversed")}
            parameters = replace(parameters, **schedules)
        source = template if isinstance(template, Source) else find_template(template)
        image, prepared = read_template(source)
        revision = recorded["pipeline"] if recorded else REVISION
        run = cls(PipelineConfig(prepared, settings, parameters, models), presets, source, image, revision)
        if settings.uncertainty == "dropout" and not run.pipeline.roles["init"].stochastic:
            raise UsageError(f"{models['init'].folder}: dropout samples a network, and this is a {models['init'].kind}")
        for model in [each for each in models.values() if each.config.own_template]:
            require_own_template(model, source, run.fingerprint)
        return run._with_brain_alone()._at_adult_size()

    def _with_brain_alone(self) -> "RunConfig":
        if not (brain := without_skull(self.image, self.pipeline.template)):
            return replace(self, warnings=())
        if self.revision < 2 or any(model.config.own_template for model in self.pipeline.models.values()):
            return replace(self, warnings=(SKULL_KEPT,))
        return replace(self, pipeline=replace(self.pipeline, template=brain), warnings=(SKULL_LEFT_OUT,))

    def _at_adult_size(self) -> "RunConfig":
        """A model that was trained for a cohort knows that cohort's size."""
        if self.revision < 3 or not all(released_model(each.checksum) for each in self.pipeline.models.values()):
            return self
        image = self.pipeline.template.image if SKULL_LEFT_OUT in self.warnings else self.image
        if (zoom := zoom_for(self.pipeline.template, float(image.grid.spacing.min()))) == 1:
            return self
        template = zoomed_template(Template.prepare(zoomed(image, zoom), FINEST_MM), 1 / zoom)
        return replace(self, pipeline=replace(self.pipeline, template=template, zoom=zoom))

    @classmethod
    def for_store(cls, out: Place, template: Place | ImageLike | Source | None, settings: Settings) -> "RunConfig":
        """For the store at `out`, or for a new one there."""
        store = CohortStore.existing(out)
        run = cls.check(template, settings, store.settings if store else None)
        if store:
            run.require_same_as(store)
        return run

    def with_template(self, path: Place) -> "RunConfig":
        image, prepared = read_template(path)
        pipeline = replace(self.pipeline, template=prepared, zoom=1.0)
        run = replace(self, pipeline=pipeline, template_source=Source(str(path)), image=image)
        return run._with_brain_alone()._at_adult_size()

    def subjects(self, found: Iterable[Subject]) -> list[Subject]:
        """An age counts among a subject's inputs only if a model uses it."""
        uses_age = any(model.config.uses_age for model in self.pipeline.models.values())
        return list(found) if uses_age else without_ages(found)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.image)

    @cached_property
    def models(self) -> dict[str, Described]:
        """As `CohortStore.models` has them."""
        roles = self.pipeline.roles
        return {
            role: {"kind": roles[role].name or model.kind, "checksum": model.checksum}
            | ({} if released_model(model.checksum) else {"folder": str(model.folder)})
            for role, model in self.pipeline.models.items()
        }

    @cached_property
    def described(self) -> Described:
        """All that the results depend on, besides each subject's own files."""
        settings, parameters, roles = self.pipeline.settings, self.pipeline.parameters, self.pipeline.roles
        models = {role: {key: each[key] for key in ("kind", "checksum")} for role, each in self.models.items()}
        init, sampled = models.get("init", {}), "synthesis" in roles and roles["synthesis"].stochastic
        return {
            "pipeline": self.revision,
            "preset_version": self.presets.version,
            "template": self.fingerprint,
            "skull_removed": SKULL_LEFT_OUT in self.warnings or None,
            "preset": settings.preset,
            "model": init.get("checksum"),
            "predictor": None if init.get("kind") == "momentum" else init.get("kind"),
            "segmenter": _segmenter(self.pipeline.models),
            "synthesis": models.get("synthesis"),
            "weighting": settings.weighting if sampled else None,
            "features": models.get("features"),
            "refine": settings.refiner,
            "metric": settings.metric,
            "uncertainty": settings.uncertainty,
            "samples": settings.samples if sampled or settings.uncertainty == "dropout" else 0,
            "modes": settings.modes if settings.uncertainty == "hessian" else None,
            "schedule": parameters.schedule,
            "schedule_for_reversed": parameters.schedule_for_reversed,
        }

    def differences_from(self, recorded: Described, store: CohortStore | None = None) -> list[str]:
        """In words. The first release knew a template by its file's bytes, but its store holds the voxels too."""
        if "pipeline" not in recorded and (
            recorded["template"] == self.template_source.checksum()
            or (store and store.has_template and fingerprint(store.template()) == self.fingerprint)
        ):
            recorded = recorded | {"template": self.fingerprint}
        ours = as_json(self.described)
        return differences({name: (_UNRECORDED | recorded).get(name) for name in ours}, ours)

    def require_same_as(self, store: CohortStore) -> None:
        if changed := self.differences_from(store.settings, store):
            raise UsageError(
                f"{store.path}: holds results of other settings ({'; '.join(changed)}); choose another folder"
            )
