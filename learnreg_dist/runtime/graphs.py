"""Dask graphs on Ray. This is the one module that touches Dask-on-Ray."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import ray
from dask.task_spec import DataNode, Task, TaskRef
from ray.util.dask import RayDaskCallback, ray_dask_get

from ..errors import LearnregError
from .session import TASK_CPUS

Item = TypeVar("Item")


def _on_actor(*_: Any) -> None:
    raise AssertionError("this task is sent to an actor before Dask can run it")


class Graph:
    """One subject's work. Building and submitting it never waits for a result."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._nodes: dict[str, Any] = {}
        self._actor_calls: dict[str, tuple[Any, tuple[Any, ...]]] = {}

    def _key(self, label: str) -> str:
        return f"{label} {self._name} #{len(self._nodes)}"

    def shared(self, reference: ray.ObjectRef) -> TaskRef:
        """A value that is already in Ray's object store."""
        key = self._key("shared")
        self._nodes[key] = DataNode(key, reference)
        return TaskRef(key)

    def call(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(function.__name__)
        self._nodes[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def call_actor(self, method: Any, *arguments: Any) -> TaskRef:
        result = self.call(_on_actor, *arguments)
        self._actor_calls[str(result.key)] = method, arguments
        return result

    def _intercept(self, _: Any, key: str, results: dict[Any, Any]) -> ray.ObjectRef | None:
        if key not in self._actor_calls:
            return None
        method, arguments = self._actor_calls[key]
        return method.remote(*(results[each.key] if isinstance(each, TaskRef) else each for each in arguments))

    def submit(self, result: TaskRef) -> ray.ObjectRef:
        callbacks = [RayDaskCallback(ray_presubmit=self._intercept)._ray_callback]
        options = {"num_cpus": TASK_CPUS, "max_retries": 2}
        return ray_dask_get(self._nodes, result.key, ray_persist=True, ray_callbacks=callbacks, ray_remote_args=options)


def one_task(name: str, function: Callable[..., Any], *arguments: Any) -> ray.ObjectRef:
    graph = Graph(name)
    nodes = [graph.shared(each) if isinstance(each, ray.ObjectRef) else each for each in arguments]
    return graph.submit(graph.call(function, *nodes))


class Failure(str):
    """Why an item has no result, in words for the user."""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
        if isinstance(cause, LearnregError):
            return cls(cause)
        return cls(f"{type(cause).__name__}: {next(iter(str(cause).strip().splitlines()), '')}")


def in_lanes(
    items: Iterable[Item], lanes: int, submit: Callable[[Item, int], ray.ObjectRef]
) -> Iterator[tuple[Item, Any]]:
    """Each item with its result or its `Failure`, as they finish. A lane holds one item at a time.

    An item's graph is a chain, so with a lane for each core every core has one thing to do, and the
    driver's memory does not depend on the number of items.
    """
    waiting, free = iter(items), list(range(lanes))
    running: dict[ray.ObjectRef, tuple[Item, int]] = {}

    def fill() -> None:
        for lane, item in zip(list(free), waiting, strict=False):
            free.remove(lane)
            running[submit(item, lane)] = item, lane

    fill()
    while running:
        (finished,), _ = ray.wait(list(running))
        item, lane = running.pop(finished)
        free.append(lane)
        fill()
        try:
            result = ray.get(finished)
        except ray.exceptions.RayError as error:
            result = Failure.of(error)
        yield item, result
