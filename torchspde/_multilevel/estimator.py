"""A call of `expectation` as a job: what its folder is known by, and how it is run."""

import functools

from .._checks import checklist
from .._checks.trial import Trial
from .._core import validate
from .._core.errors import warn
from .._jobs.job import Job
from .._jobs.keys import Key, grid_option, key_of
from .._jobs.reporting import OnProgress
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from . import result
from .family import Family
from .result import Expectation
from .rounds import Rounds
from .sampler import Sampler


class Estimator:
    """A checked call of `expectation`, before any path is solved."""

    def __init__(self, family: Family, tolerance: object, max_seconds: object) -> None:
        self.family = family
        self.tolerance = validate.positive("tolerance", tolerance)
        self.budget = validate.positive("max_seconds", max_seconds)

    @functools.cached_property
    def _key(self) -> Key:
        """That of one run, which stands for all sizes. It has steps enough to stay finite."""
        return key_of(self.family.run(self.family.coarsest.scaled("steps", 64)))

    def identity(self) -> Identity:
        """What the folder is known by. Its samples serve any tolerance and any budget."""
        family = self.family
        run = family.base
        settings = {
            "task": "expectation",
            "seed": run.seed,
            "scheme": repr(run.scheme),
            "quadrature": run.quadrature,
            **grid_option(run),
            "dtype": str(run.place.dtype),
            "saves": family.saves,
            **family.held,
        }
        return Identity(
            settings,
            {"equation": self._key.code, "functional": fingerprint({"f": family.functional})},
            {"the run": self._key.first_steps},
            # Format 1 had no expectations.
            lambda stored: Verdict(f"task was {stored.get('task')}, now expectation"),
            keys={"the run": self._key.text},
        )

    def execute(self, job: Job, on_progress: OnProgress) -> Expectation:
        """Take the samples that the folder lacks. All ranks must call, and all get the result."""
        folder = job.folder
        key = "" if folder is None else self._key.text

        def report(text: str) -> None:
            on_progress(rounds.share_done, text)

        with Sampler.resumed(self.family, job, key, report) as sampler:
            rounds = Rounds(sampler, self.tolerance, self.budget)
            found = rounds.run()
        on_progress(1.0, "")
        if folder is not None:
            job.ranks.on_writer(lambda: result.save(found, folder))
        finest = self.family.run(rounds.search.top)
        checklist.run_checks(Trial.of(finest), checklist.DOMAIN)
        for doubt in found.doubts:
            warn(doubt)
        return found
