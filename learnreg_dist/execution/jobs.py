"""Reading a job file, and running it."""

import hashlib
import inspect
import json
import os
import tomllib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator, ValidationError

from ..errors import UsageError
from ..io import templateflow
from ..io.bids import label_of
from ..io.places import is_address
from ..io.tables import read_text
from ..progress import Progress
from .job_schema import WORKFLOWS, Schema, function_of, schema_of, tables_of
from .slurm import Allocation

_IN_WORDS = {
    "string": "text in quotes",
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "array": "a list in [ ]",
    "object": "a table",
}


def _nearest(word: object, choices: Iterable[str]) -> str | None:
    known = {choice.lower(): choice for choice in choices}
    return next((known[each] for each in get_close_matches(str(word).lower(), known, 1)), None)


def _not_a_choice(key: str, value: object, choices: list[str]) -> str:
    guess = _nearest(value, choices)
    return f"{key} is {value!r}; " + (f"did you mean {guess!r}? " if guess else "") + f"It may be {', '.join(choices)}"


def _unknown(key: str, table: str, schema: Schema) -> str:
    """The nearest key may be in another table: in TOML, all that follows a [heading] belongs to it."""
    homes = dict.fromkeys(schema["properties"], "")
    for home, inner in schema["properties"].items():
        homes |= {name: home for name in inner.get("properties", ()) if home == table or name not in homes}
    own = [name for name, home in homes.items() if home == table]
    guess, start = _nearest(key, homes), f"unknown key {f'{table}.{key}' if table else key}"
    if guess is None:
        return f"{start}; the keys there are {', '.join(own)}"
    where = f" under [{homes[guess]}]" if homes[guess] else " above the first [table]"
    return f"{start}; did you mean {guess}{where * (guess not in own)}?"


def _in_words(error: ValidationError, schema: Schema) -> Iterator[str]:
    key, rule, value = error.json_path.removeprefix("$").lstrip("."), error.validator_value, error.instance
    if error.validator == "additionalProperties":
        yield from (_unknown(name, key, schema) for name in value if name not in error.schema["properties"])
    elif error.validator == "required":
        yield from (f"the key {name} is missing" for name in rule if name not in value)
    elif error.validator == "enum":
        yield _not_a_choice(key, value, rule)
    elif error.validator == "type":
        kinds = " or ".join(_IN_WORDS[kind] for kind in ([rule] if isinstance(rule, str) else rule))
        yield f"{key} must be {kinds}, and is {json.dumps(value, default=str)}"
    else:
        yield f"{key}: {error.message}"


def _mistakes(document: dict[str, Any]) -> list[str]:
    if "workflow" not in document:
        guess = _nearest("workflow", document)
        found = f"unknown key {guess}; did you mean workflow?" if guess else "the key workflow is missing."
        return [f"{found} It may be {', '.join(WORKFLOWS)}"]
    if document["workflow"] not in WORKFLOWS:
        return [_not_a_choice("workflow", document["workflow"], WORKFLOWS)]
    schema = schema_of(document["workflow"])
    errors = Draft202012Validator(schema).iter_errors(document)
    return sorted({text for error in errors for text in _in_words(error, schema)}, reverse=True)


def _resolved(value: Any, schema: Schema, folder: Path) -> Any:
    """With every path absolute, so that the job means the same wherever it is run."""
    if isinstance(value, dict):
        return {
            name: each
            if name == "template" and templateflow.is_name(each) and not (folder / each).is_file()
            else _resolved(each, schema["properties"][name], folder)
            for name, each in value.items()
        }
    if isinstance(value, list):
        return [_resolved(each, schema["items"], folder) for each in value]
    if schema.get("format") == "path" and value not in schema.get("examples", ()) and not is_address(value):
        return str(folder / os.path.expanduser(value))  # noqa: PTH111 (pathlib raises on an unknown user)
    return int(value) if isinstance(value, float) and "number" not in schema["type"] else value


def _refusal(kind: type, values: dict[str, Any]) -> str | None:
    try:
        kind(**values)
    except UsageError as error:
        return str(error)
    return None


def _table(name: str, kind: type, values: dict[str, Any]) -> Any:
    """If the class refuses the values, the keys to blame are those without which it would not say so."""
    if refusal := _refusal(kind, values):
        keys = [key for key in values if _refusal(kind, {k: v for k, v in values.items() if k != key}) != refusal]
        raise UsageError(f"{', '.join(f'{name}.{key}' for key in keys or values)}: {refusal}")
    return kind(**values)


@dataclass(frozen=True)
class JobFile:
    path: Path
    document: dict[str, Any]
    """Valid, and with absolute paths."""
    tables: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "JobFile":
        try:
            return cls.of(path, tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n")))
        except tomllib.TOMLDecodeError as error:
            hint = "; a path with backslashes needs 'single quotes'" * ("\\" in str(error) or "hex" in str(error))
            raise UsageError(f"{path}: not valid TOML: {error}{hint}") from None

    @classmethod
    def of(cls, path: Path, document: dict[str, Any]) -> "JobFile":
        if mistakes := _mistakes(document):
            raise UsageError("\n".join(f"{path}: {mistake}" for mistake in mistakes))
        workflow = document["workflow"]
        document = _resolved(document, schema_of(workflow), path.absolute().parent)
        try:
            tables = {name: _table(name, kind, document.get(name, {})) for name, kind in tables_of(workflow).items()}
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None
        return cls(path.absolute(), document, tables)

    @property
    def name(self) -> str:
        """By which a cluster knows the submissions of this file."""
        digest = hashlib.sha256(os.fsencode(self.path.resolve())).hexdigest()
        return f"learnreg-{label_of(self.path.stem)[:30]}-{digest[:6]}"

    @property
    def allocation(self) -> Allocation:
        return self.tables["slurm"]

    def run(self, address: str | None, progress: Progress) -> Any:
        """What the workflow returns. One that needs no Ray runs on this machine, whatever the address."""
        function = function_of(self.document["workflow"])
        given = {**self.document, **self.tables, "address": address, "progress": progress}
        return function(**{name: given[name] for name in inspect.signature(function).parameters if name in given})
