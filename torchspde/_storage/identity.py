"""What tells one experiment from another, and how to name a difference."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .fingerprint import Fingerprint

_MOST_NAMED = 3


class FirstSteps(NamedTuple):
    """Sums over the state after a few steps, and how far rounding may move them.

    They change with the library's own numerics, and with state that no fingerprint sees.
    """

    sums: list[float]
    slack: float

    def agree(self, stored: list[float]) -> bool:
        pairs = zip(self.sums, stored, strict=False)
        return len(stored) == len(self.sums) and all(abs(a - b) <= self.slack for a, b in pairs)


@dataclass(frozen=True)
class Verdict:
    """On a folder that holds something.

    `outdated` is the same experiment, as computed before a correction. `aliases` gives the keys
    that the files hold for today's. `unchecked` says what is taken on trust, by part.
    `growth` says what the experiment adds to the folder's.
    """

    difference: str | None = None
    outdated: bool = False
    aliases: dict[str, str] = field(default_factory=dict)
    unchecked: dict[str, str] = field(default_factory=dict)
    growth: str | None = None


class Growth(NamedTuple):
    """An experiment at the smaller size that a folder holds, with its keys by the larger one's."""

    earlier: "Identity"
    keys: dict[str, str]
    text: str


@dataclass(frozen=True)
class Identity:
    """`settings` are plain values. `judge_format_1` takes the identity in such a run.json.

    `grown_from` takes a folder's settings, and finds whether they are of a smaller size.
    `review_format_1` has the last word on a folder of that format.
    """

    settings: dict[str, Any]
    contents: dict[str, Fingerprint]
    first_steps: dict[str, FirstSteps]
    judge_format_1: Callable[[dict[str, Any]], Verdict]
    grown_from: Callable[[Mapping[str, Any]], Growth | None] = lambda settings: None
    review_format_1: Callable[[Verdict, dict[str, Any]], Verdict] = lambda verdict, stored: verdict

    def stored(self) -> dict[str, Any]:
        return {
            "settings": self.settings,
            "contents": {name: part._asdict() for name, part in self.contents.items()},
            "first_steps": {name: steps.sums for name, steps in self.first_steps.items()},
        }

    def judge(self, manifest: Mapping[str, Any]) -> Verdict:
        """On the folder that has this run.json."""
        stored, is_format_1 = dict(manifest["identity"]), manifest["format"] <= 1
        growth = self.grown_from(stored if is_format_1 else stored["settings"])
        held = self if growth is None else growth.earlier
        if is_format_1:
            verdict = held.judge_format_1(stored)
        else:
            verdict = replace(held._judge(stored), aliases=dict(manifest["aliases"]))
        if growth is not None:
            # Files keep the keys that they were begun with, however often the folder grows.
            aliases = {now: verdict.aliases.get(then, then) for now, then in growth.keys.items()}
            verdict = replace(verdict, aliases=aliases, growth=growth.text)
        return self.review_format_1(verdict, stored) if is_format_1 else verdict

    def _judge(self, stored: Mapping[str, Any]) -> Verdict:
        unchecked = {
            name: f"{listing(part.unseen)} in the {name}"
            for name, part in self.contents.items()
            if part.unseen
        }
        return Verdict(self._difference(stored), unchecked=unchecked)

    def _difference(self, stored: Mapping[str, Any]) -> str | None:
        if found := difference(stored["settings"], self.settings):
            return found
        for name, now in self.contents.items():
            then = stored["contents"][name]
            if then["digest"] != now.digest:
                detail = listing(list(_changed_parts(then["parts"], now.parts)))
                return f"the {name}: its functions or parameters differ" + f"; {detail}" * bool(
                    detail
                )
        for name, steps in self.first_steps.items():
            if not steps.agree(stored["first_steps"][name]):
                return (
                    f"the first steps of {name} come out differently, so something that its "
                    "functions read has changed, or torchspde's numerics have"
                )
        return None


def listing(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _change(name: str, then: Any, now: Any) -> str:
    short = len(f"{then}{now}") < 120
    return f"{name} was {then}, now {now}" if short else f"{name} has changed"


def _changed_parts(then: Mapping[str, str], now: Mapping[str, str]) -> Iterator[str]:
    changed = [name for name in now if name in then and then[name] != now[name]]
    for name in changed:
        is_hash = "#" in then[name] + now[name]
        yield f"{name} has changed" if is_hash else _change(name, then[name], now[name])
    if not changed:
        yield from (f"{name} is new" for name in now if name not in then)
        yield from (f"{name} is gone" for name in then if name not in now)


def difference(then: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> str | None:
    """The first setting that differs. One that is absent is taken for None."""
    now = json.loads(json.dumps(now))
    for name in {**now, **then}:
        old, new = then.get(name), now.get(name)
        if isinstance(old or {}, Mapping) and isinstance(new or {}, Mapping) and (old or new):
            if found := difference(old or {}, new or {}, f"{prefix}{name}."):
                return found
        elif old != new:
            return _change(f"{prefix}{name}", old, new)
    return None
