"""What tells one experiment from another, and how to name a difference."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._core.phrases import only_if
from .._core.types import Content, JsonDict
from .fingerprint import Fingerprint
from .rounding import ROUNDING_FORMAT, RoundedFingerprint

_MOST_NAMED = 3


class FirstSteps(NamedTuple):
    """Sums over the state after a few steps, and how far rounding may move them.

    They change with the library's own numerics, and with state that no fingerprint sees.
    """

    sums: list[float]
    slack: float

    def agree(self, stored: list[float]) -> bool:
        """Whether the `stored` sums are these, to rounding."""
        pairs = zip(self.sums, stored, strict=False)
        return len(stored) == len(self.sums) and all(abs(a - b) <= self.slack for a, b in pairs)


@dataclass(frozen=True)
class Verdict:
    """How an experiment relates to what a folder holds.

    Attributes:
        difference: what makes the folder's another experiment, if it is one.
        outdated: whether it is the same experiment, as computed before a correction.
        aliases: for each of today's keys, the one that the files hold in its place.
        unchecked: what is taken on trust, by part.
        growth: what the experiment adds to the folder's.
    """

    difference: str | None = None
    outdated: bool = False
    aliases: dict[str, str] = field(default_factory=dict)
    unchecked: dict[str, str] = field(default_factory=dict)
    growth: str | None = None


class Growth(NamedTuple):
    """How an experiment extends the one that a folder holds.

    Attributes:
        earlier: the experiment at the folder's smaller size.
        keys: for each key of the larger one, the key that the smaller one has in its place.
        text: what grows, for a message.
    """

    earlier: "Identity"
    keys: dict[str, str]
    text: str


@dataclass(frozen=True)
class Identity:
    """All that makes an experiment the one it is.

    Attributes:
        settings: its plain values.
        contents: the fingerprints of its functions and tensors, by part.
        first_steps: how each of its runs begins.
        judge_format_1: gives the verdict on the identity in a run.json of format 1.
        grown_from: takes a folder's settings, and finds whether they are of a smaller size.
        review_format_1: has the last word on a folder of format 1.
        keys: the key of each named part's checkpoints. Keys change with a number's last bit, so
            only with these can a folder be resumed on another processor.
    """

    settings: JsonDict
    contents: dict[str, Fingerprint]
    first_steps: dict[str, FirstSteps]
    judge_format_1: Callable[[JsonDict], Verdict]
    grown_from: Callable[[Content], Growth | None] = lambda settings: None
    review_format_1: Callable[[Verdict, JsonDict], Verdict] = lambda verdict, stored: verdict
    keys: Mapping[str, str] = field(default_factory=dict)

    def stored(self) -> JsonDict:
        """What run.json keeps of it."""
        contents = {
            name: {"digest": part.digest, "parts": part.parts, "unseen": part.unseen}
            for name, part in self.contents.items()
        }
        return {
            "settings": self.settings,
            "contents": contents,
            "first_steps": {name: steps.sums for name, steps in self.first_steps.items()},
        }

    def stored_to_rounding(self) -> JsonDict:
        """What run.json keeps to know it again where its numbers differ in their last bits."""
        contents = {
            name: RoundedFingerprint.of(part).stored() for name, part in self.contents.items()
        }
        return {"format": ROUNDING_FORMAT, "keys": dict(self.keys), "contents": contents}

    def judge(self, manifest: Content) -> Verdict:
        """The verdict on the folder that has this run.json."""
        stored = dict(manifest["identity"])
        is_format_1 = manifest["format"] <= 1
        growth = self.grown_from(stored if is_format_1 else stored["settings"])
        held = self if growth is None else growth.earlier
        verdict = held.judge_format_1(stored) if is_format_1 else held._judge(manifest)
        if growth is not None and not verdict.outdated:
            # Files keep the keys that they were begun with, however often the folder grows.
            aliases = {now: verdict.aliases.get(then, then) for now, then in growth.keys.items()}
            verdict = replace(verdict, aliases=aliases, growth=growth.text)
        return self.review_format_1(verdict, stored) if is_format_1 else verdict

    def _judge(self, manifest: Content) -> Verdict:
        stored = manifest["identity"]
        aliases = dict(manifest["aliases"])
        changed = [
            name
            for name, part in self.contents.items()
            if name in stored["contents"] and stored["contents"][name]["digest"] != part.digest
        ]
        if changed and self._agrees_to_rounding(changed, manifest.get("to_rounding")):
            changed = []
            then = manifest["to_rounding"]["keys"]
            aliases = {key: aliases.get(then[part], then[part]) for part, key in self.keys.items()}
        unchecked = {
            name: f"{listing(part.unseen)} in the {name}"
            for name, part in self.contents.items()
            if part.unseen
        }
        found = self._difference(stored, changed)
        if found is not None:
            return Verdict(found)
        for name, steps in self.first_steps.items():
            if steps.agree(stored["first_steps"][name]):
                continue
            # Only an earlier torchspde left this entry out, and some of its numerics were wrong.
            if "to_rounding" not in manifest and not unchecked:
                return Verdict(outdated=True)
            return Verdict(
                f"the first steps of {name} come out differently, so something that its "
                "functions read has changed, or torchspde's numerics have"
            )
        return Verdict(aliases=aliases, unchecked=unchecked)

    def _agrees_to_rounding(self, parts: list[str], rounded: Content | None) -> bool:
        """Whether these `parts` of its contents are the folder's, but for their last bits."""
        if rounded is None or rounded["format"] != ROUNDING_FORMAT:
            return False
        if not rounded["keys"] or not self.keys.keys() <= rounded["keys"].keys():
            return False
        return all(
            RoundedFingerprint.of(self.contents[name]).agrees_with(rounded["contents"][name])
            for name in parts
        )

    def _difference(self, stored: Content, changed: list[str]) -> str | None:
        found = difference(stored["settings"], self.settings)
        if found:
            return found
        for name, now in self.contents.items():
            then = stored["contents"][name]
            if name in changed:
                detail = listing(list(changed_parts(then["parts"], now.parts)))
                differs = f"the {name}: its functions or parameters differ"
                return f"{differs}; {detail}" if detail else differs
        return None


def listing(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + only_if(more > 0, f" and {more} more")


def _change(name: str, then: object, now: object) -> str:
    short = len(f"{then}{now}") < 120
    return f"{name} was {then}, now {now}" if short else f"{name} has changed"


def changed_parts(then: Mapping[str, str], now: Mapping[str, str]) -> Iterator[str]:
    """A phrase for each part that has changed, or else for each that is new or gone."""
    changed = [name for name in now if name in then and then[name] != now[name]]
    for name in changed:
        is_hash = "#" in then[name] + now[name]
        yield f"{name} has changed" if is_hash else _change(name, then[name], now[name])
    if not changed:
        yield from (f"{name} is new" for name in now if name not in then)
        yield from (f"{name} is gone" for name in then if name not in now)


def difference(then: Content, now: Content, prefix: str = "") -> str | None:
    """The first setting that differs. One that is absent is taken for None."""
    now = json.loads(json.dumps(now))
    for name in {**now, **then}:
        old = then.get(name)
        new = now.get(name)
        are_sections = isinstance(old or {}, Mapping) and isinstance(new or {}, Mapping)
        if are_sections and (old or new):
            found = difference(old or {}, new or {}, f"{prefix}{name}.")
            if found:
                return found
        elif old != new:
            return _change(f"{prefix}{name}", old, new)
    return None
