"""What a worker does with one subject: read it, register it, and write the result and its derivatives."""

import time
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..execution.checks import is_full_disk
from ..execution.context import Context
from ..io.sources import about
from ..io.subjects import Subject
from ..io.volumes import NOT_FINITE
from ..pipeline import Pipeline, PipelineConfig, Scan
from ..store.cohort import CohortStore
from ..store.index import Summary
from ..store.inputs import describe_input
from .derivatives import Derivatives, Request
from .outputs import Fresh


def read_subject(subject: Subject) -> tuple[Scan, list[str], list[dict[str, Any]]]:
    """The scan, the warnings, and the description of its files."""
    stamps = [source.stamp() for source in subject.steering]
    image, warnings = subject.read()
    scan = Scan(image, subject.read_lesion(image.grid), subject.months)
    inputs = [describe_input(source) for source in subject.inputs]
    if stamps != [source.stamp() for source in subject.steering]:  # the result would carry another content's checksum
        raise subject.image.error("it or one of its masks changed while it was being read")
    return scan, warnings, inputs


class RegisterSubject:
    """Each process has a copy, which makes its pipeline when it is first needed."""

    def __init__(self, config: PipelineConfig, store: CohortStore, request: Request | None = None) -> None:
        self._derivatives = (
            request and Derivatives(store, request, config.template if config.zoom == 1 else None).ready()
        )
        self._config, self._store, self._pipelines = config, store, dict[str | None, Pipeline]()

    def _pipeline(self, context: Context) -> Pipeline:
        made = self._pipelines.get(context.device) or Pipeline(self._config, context.device)
        return self._pipelines.setdefault(context.device, made)

    def infer(self, context: Context, role: str, network: str, patches: np.ndarray, /, **options: Any) -> np.ndarray:
        return self._pipeline(context).infer(role, network, patches, **options)

    def __call__(self, context: Context, subject: Subject) -> Summary:
        started = time.time()
        scan, warnings, inputs = read_subject(subject)
        with about(subject.image):
            result = self._pipeline(context).register(scan, context.infer, context.timer)
        result = replace(result, warp=self._store.rounded(result.warp), warnings=warnings + result.warnings)
        summary = self._store.write_result(subject.id, result, inputs, time.time() - started)
        if self._derivatives:
            mended = subject.mask or any(NOT_FINITE in warning for warning in warnings)
            try:
                with context.timer("derivatives") if context.timer else nullcontext():
                    self._derivatives.write(subject.id, Fresh(result, scan.image, not mended))
            except Exception as error:  # the result stands. What is missing is tried again at the end, and reported
                if is_full_disk(error):
                    raise
        return summary
