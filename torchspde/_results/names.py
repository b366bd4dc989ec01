"""The parameters and definitions of a problem, which formulas about its solution may use."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor, nn

from .._bases.axis import Rows
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import JsonDict
from .._formulas.definitions import Definition
from .._formulas.parameters import rows_of
from .._operators.free_field import FreeField
from .._operators.replaced import with_tensors


@stored_as("ProblemNames")
@dataclass(frozen=True)
class ProblemNames:
    """What the names of a problem stood for when it was solved.

    Files and pickles keep its numbers and its text. A pickle must not fail on a user's function.

    Attributes:
        parameters: numbers, tensors, formulas, tables and functions.
        definitions: what stands under `define`.
        lost: the names of those that a file or a pickle has not kept.
        free_field: makes the linear solution, whose variances `wick` subtracts.
    """

    parameters: Mapping[str, object] = field(default_factory=dict)
    definitions: Mapping[str, Definition] = field(default_factory=dict)
    lost: tuple[str, ...] = ()
    free_field: Callable[[], FreeField] | None = field(default=None, compare=False)

    @property
    def rows(self) -> int:
        """The number of paths that the parameters have values for. It is 1 if all share them."""
        return max(map(rows_of, self.parameters.values()), default=1)  # type: ignore[arg-type]

    def at_present(self) -> "ProblemNames":
        """These names with copies of their tensors, which an optimiser's step leaves alone."""
        copies = {n: v.clone() for n, v in self.parameters.items() if isinstance(v, Tensor)}
        return replace(self, parameters={**self.parameters, **copies}) if copies else self

    def picked(self, paths: Rows) -> "ProblemNames":
        """The names for some of the paths."""
        count = self.rows
        if count == 1:
            return self
        tensors = []
        for value in self.parameters.values():
            if isinstance(value, Tensor):
                tensors.append(value)
            elif isinstance(value, nn.Module) and rows_of(value) > 1:  # type: ignore[arg-type]
                tensors += [*value.parameters(), *value.buffers()]
        rows = {id(each): each[paths] for each in tensors if each.dim() > 1 and len(each) == count}
        parameters = with_tensors(dict(self.parameters), rows)
        return replace(self, parameters=parameters, free_field=None)

    def used_by(self, label: str, text: object) -> set[str]:
        """The words of a formula and of the definitions in it. A lost name is refused."""
        words: set[str] = set()
        unread = [text]
        while unread:
            found = re.findall(r"[^\W\d]\w*", str(unread.pop()))
            # A subscript may be a derivative, as in psi_x.
            new = {*found, *(re.sub("_[xyz]+$", "", word) for word in found)} - words
            words |= new
            unread += [self.definitions[word].as_text() for word in new & self.definitions.keys()]
        for name in sorted(words.intersection(self.lost)):
            raise InputError(
                f"{label}={text!r} needs {name}, which was not saved with this solution: a file "
                "keeps the numbers and formulas of a problem, but not its tables, series, random "
                "media or Python functions. Evaluate it before saving, or work on values()."
            )
        return words

    def stored(self) -> JsonDict:
        """What a file's header keeps of it."""
        parameters = {
            name: value.tolist() if isinstance(value, Tensor) else value
            for name, value in self.parameters.items()
        }
        definitions = {name: [each.text, each.boundary] for name, each in self.definitions.items()}
        lost = [name for name, value in (parameters | definitions).items() if not _is_json(value)]
        return {
            "parameters": {name: value for name, value in parameters.items() if name not in lost},
            "define": {name: value for name, value in definitions.items() if name not in lost},
            "lost": [*self.lost, *lost],
        }

    @classmethod
    def restored(cls, content: JsonDict) -> "ProblemNames":
        """The inverse of `stored`."""
        definitions = {name: Definition(*each) for name, each in content["define"].items()}
        return cls(content["parameters"], definitions, tuple(content["lost"]))

    def __getstate__(self) -> JsonDict:
        return self.stored()

    def __setstate__(self, state: JsonDict) -> None:
        vars(self).update(vars(self.restored(state)))

    def __deepcopy__(self, memo: object) -> "ProblemNames":
        return self


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
