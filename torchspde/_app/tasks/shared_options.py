"""The options of a task that also runs on the experiments and files of other tasks."""

from typing import Any, ClassVar, TypeVar

from .. import console
from ..config import hints
from ..config.schema import Section

Model = TypeVar("Model", bound="Borrowing")


class Borrowing(Section):
    task: ClassVar[str]

    @classmethod
    def read(cls: type[Model], content: Any, label: str = "") -> Model:
        """A file that was written for another task still gives its equation and sizes."""
        unused = [key for key in content if key not in cls.model_fields and hints.tasks_with(key)]
        if unused:
            console.say(f"task={cls.task} does not use {', '.join(f'task.{k}' for k in unused)}.")
        return super().read({k: v for k, v in content.items() if k not in unused}, label)
