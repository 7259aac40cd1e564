"""What a job file may say. Its keys are the parameters of its workflow, and its tables are their settings classes."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Sequence
from pkgutil import resolve_name
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from ..methods import table
from ..options import choices_of
from .slurm import Allocation

_FUNCTIONS = {  # what `workflow` may be, besides the methods' trainings, and the public function that it calls
    "register": "register",
    "atlas": "atlas",
    "segment": "segment",
    "morphometry": "morphometry",
    "regress": "regress",
    "carry": "carry",
    "export": "export",
    "report": "write_report",
}
_TRAININGS = {each.workflow or f"train {kind}": each for kind, each in table.methods().items() if each.trainer}
WORKFLOWS = [*_FUNCTIONS, *_TRAININGS]

Schema = dict[str, Any]

_FROM_THE_COMMAND = ("address", "progress")
_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean"}


def function_of(workflow: str) -> Callable[..., Any]:
    if workflow in _TRAININGS:
        return resolve_name("learnreg_dist.training.run:trainer_of")(_TRAININGS[workflow])
    return resolve_name(f"learnreg_dist:{_FUNCTIONS[workflow]}")


def _alternatives(hint: Any) -> list[Any]:
    return [each for each in (get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]) if each != NoneType]


def _of_value(hint: Any) -> Schema:
    kinds = _alternatives(hint)
    if dataclasses.is_dataclass(kinds[0]):
        return _of_table(kinds[0])
    schema: Schema = {"type": [_TYPES[kind] for kind in kinds if kind in _TYPES]}
    for kind in kinds:
        if get_origin(kind) is os.PathLike:
            schema |= {"format": "path", "minLength": 1}
        elif get_origin(kind) in (Sequence, tuple):
            schema |= {"type": [*schema["type"], "array"], "items": _of_value(get_args(kind)[0])}
        elif kind not in _TYPES and not kind.__module__.startswith("nibabel"):  # an image is given by its path
            raise TypeError(f"a job file cannot hold a {kind}")
    return schema


def _of_table(taker: Any) -> Schema:
    """The keyword arguments of a function or a dataclass."""
    hints, properties, required = get_type_hints(taker), {}, []
    declared = {each.name: each for each in dataclasses.fields(taker)} if dataclasses.is_dataclass(taker) else {}
    for name, parameter in inspect.signature(taker).parameters.items():
        if name in _FROM_THE_COMMAND:
            continue
        properties[name], setting = _of_value(hints[name]), declared.get(name)
        if setting and (choices := choices_of(setting)):
            properties[name]["enum"] = choices
        if setting and (words := setting.metadata.get("model")) is not None:
            properties[name] |= {"format": "path", "examples": list(words)}
        if parameter.default is parameter.empty:
            required.append(name)
        elif type(parameter.default) in _TYPES:
            properties[name]["default"] = parameter.default
    return {"type": "object", "properties": properties, "required": required, "additionalProperties": False}


def tables_of(workflow: str) -> dict[str, type]:
    """The class that each table of the file becomes."""
    kinds = {name: _alternatives(hint)[0] for name, hint in get_type_hints(function_of(workflow)).items()}
    tables = {name: kind for name, kind in kinds.items() if name != "return" and dataclasses.is_dataclass(kind)}
    return {**tables, "slurm": Allocation}  # type: ignore[dict-item]


def schema_of(workflow: str) -> Schema:
    schema = _of_table(function_of(workflow))
    properties = {"workflow": {"const": workflow}, **schema["properties"], "slurm": _of_table(Allocation)}
    return {"title": workflow, **schema, "properties": properties, "required": ["workflow", *schema["required"]]}


def published_schema() -> Schema:
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A learnreg job file",
        "oneOf": [schema_of(workflow) for workflow in WORKFLOWS],
    }
