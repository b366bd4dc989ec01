"""The options of a task that also runs on the experiments and files of other tasks."""

from collections.abc import Mapping
from typing import ClassVar, TypeVar

from .. import console
from ..config import hints
from ..config.schema import Section

Model = TypeVar("Model", bound="TolerantOptions")


class TolerantOptions(Section):
    """Options that pass over the keys of other tasks, so that any file gives its equation."""

    task: ClassVar[str]

    @classmethod
    def read(cls: type[Model], content: object, label: str = "") -> Model:
        if not isinstance(content, Mapping):
            return super().read(content, label)
        unused = [key for key in content if key not in cls.model_fields and hints.tasks_with(key)]
        if unused:
            names = ", ".join(f"task.{key}" for key in unused)
            console.say(f"task={cls.task} does not use {names}.")
        return super().read({key: content[key] for key in content if key not in unused}, label)
