"""The search for sizes whose bias is small enough, on a few paths that all sizes share.

The biases from N and from M are measured on a ladder each, and added without their signs, so they
cannot cancel. Before they are believed, runs far finer in each size must agree.
"""

import math
from dataclasses import replace

import numpy as np

from .._checks.losses import better_scheme
from .._core.errors import InputError, NonFiniteError
from .bias import Bias
from .family import FLAT, VALUE, Rung, Samples
from .look_ahead import LookAhead
from .pilot import Pilot, is_finite, is_random
from .sampler import Sampler

_MANY_PATHS = 2048
_MOST_PATHS = 2**20
# With fewer steps than this, the rate at which paths settle has often not yet set in.
_FEW_STEPS = 128
_MOST_UNSTABLE_STEPS = 2**14
_MOST_STEPS = 2**28
# A bias that cannot be lowered may take this share of the tolerance. Sampling gets the rest.
_MOST_BIAS_SHARE = 0.8


def over_budget(seconds: float, budget: float) -> str:
    """Why a tolerance is out of reach, if it takes about `seconds`."""
    return (
        f"by the cost model it would take about {seconds:.1g} s or more, and max_seconds is "
        f"{budget:g}. Raise that, or the tolerance."
    )


class SizeSearch:
    """Refines until the bias is within `allowed`, or something stands in the way.

    Attributes:
        top: the finest rung so far.
        biases: what it leaves, for each size that is refined.
        obstacle: why their sum is not within what is allowed, if it is not.
    """

    def __init__(self, sampler: Sampler, tolerance: float, allowed: float, budget: float) -> None:
        self.pilot = Pilot(sampler)
        self.family = sampler.family
        self._tolerance = tolerance
        self._allowed = allowed
        self._budget = budget
        self.top = self.family.coarsest
        for name in self.family.refined:
            self.top = self.top.scaled(name, 4)
        self.biases: dict[str, Bias] = {}
        self.obstacle: str | None = None
        self._has_limit: bool | None = None

    @property
    def seconds(self) -> float:
        """The modelled time that the search has taken."""
        return self.pilot.seconds

    @property
    def jump(self) -> float:
        """For a functional with plateaus, by how much it changes when a path leaves one."""
        return self.pilot.jump

    @property
    def bias(self) -> float:
        """The bound on the top's bias, from all sizes and from rounding."""
        if self.obstacle and not all(bias.falls for bias in self.biases.values()):
            return math.inf
        return sum(bias.bound for bias in self.biases.values()) + self.pilot.rounding(self.top)

    def search(self, least_steps: int = 0) -> None:
        """Move `top` up as far as is needed, and to at least these steps."""
        self._refine(least_steps)
        most = _MOST_BIAS_SHARE * self._tolerance
        if self.obstacle and self.bias <= most:
            self._look_ahead(most)
            if self.bias <= most:
                self.obstacle = None

    def _refine(self, least_steps: int) -> None:
        top = self.top
        while top.steps < least_steps:
            top = top.scaled("steps", 2)
        count = self.family.least_paths
        has_measured = bool(self.pilot.counts)
        self.obstacle = None
        while self.obstacle is None:
            try:
                too_coarse = self._measure(top, count)
            except InputError as error:
                if not has_measured:
                    raise
                self.obstacle = f"finer sizes cannot be solved. {error}"
                return
            if too_coarse:
                top = self._stabilised(top, too_coarse)
                continue
            has_measured = True
            self.obstacle = self._hopeless()
            if self.obstacle is None and self.bias <= self._allowed:
                self._look_ahead(self._allowed)
            if self.obstacle or self.bias <= self._allowed:
                return
            top, count = self._next()
            self.obstacle = self._too_costly(top, count)

    def _measure(self, top: Rung, count: int) -> list[str]:
        """Move to `top` and find its biases, or else return the sizes at which paths blow up."""
        pilot = self.pilot

        def solve(rung: Rung) -> Samples:
            return pilot.solve(rung, top, max(count, pilot.free_count(rung)))

        own = solve(top)
        if not is_finite(own):
            # Where many steps do not help, too few modes may take a function out of its domain.
            needs_modes = top.steps >= 2**10 and 2 * top.modes <= self.family.most_modes
            return ["steps", "modes"] if needs_modes else ["steps"]
        below = {
            name: [solve(top.scaled(name, 1 / 2)), solve(top.scaled(name, 1 / 4))]
            for name in self.family.refined
        }
        if too_coarse := [name for name in below if not all(map(is_finite, below[name]))]:
            return too_coarse
        for rung in self._possible_levels(top):
            pilot.solve(rung, top, pilot.free_count(rung))
        self.top = top
        pilot.size = float(np.abs(own[:, VALUE]).mean())
        pilot.jump = self._jump(own, [samples for pair in below.values() for samples in pair])
        for name in self.family.refined:
            changes = pilot.last_changes(top, name, len(own))
            assert changes is not None
            slowest = self.family.slowest_step_ratio if name == "steps" else 0.0
            self.biases[name] = Bias.after(name, *changes, slowest)
        return []

    def _possible_levels(self, top: Rung) -> list[Rung]:
        """Rungs to solve on the noise of `top`, since the levels are chosen among such rungs."""
        rungs = {self.top} if self.top.within(top) else set()
        if len(self.family.refined) == 2:
            factors = (2,) if self.biases else (2, 4)
            rungs |= {Rung(top.modes // factor, top.steps // factor) for factor in factors}
        return sorted(rungs)

    def _jump(self, own: Samples, below: list[Samples]) -> float:
        """The largest jump seen between rungs or paths, if the functional has plateaus, or 0."""
        if own[:, FLAT].mean() <= 0.5 or not is_random(own):
            return 0.0
        values = own[:, VALUE]
        jumps = [np.abs(values - samples[: len(own), VALUE]).max() for samples in below]
        earlier = self.jump if self.biases else 0.0
        return float(max([earlier, *jumps]) or np.ptp(values) or 1.0)

    def _stabilised(self, top: Rung, too_coarse: list[str]) -> Rung:
        names = [name for name in too_coarse if name in self.family.refined]
        if not names or not self.may_stabilise(top):
            raise self.blow_up(top)
        for name in names:
            top = top.scaled(name, 2 if name == "modes" else 4)
        return top

    def may_stabilise(self, rung: Rung) -> bool:
        """Whether more steps are worth a try, after a path blew up at this rung."""
        seconds = self.seconds + 2 * self.family.work(rung, self.family.least_paths)
        return rung.steps < _MOST_UNSTABLE_STEPS and seconds < self._budget / 2

    def blow_up(self, rung: Rung) -> NonFiniteError:
        """The error for paths that still blow up at this rung."""
        run = self.family.run(rung)
        return NonFiniteError(
            "No expectation was found: some paths, or the functional on them, are still not finite "
            f"at modes={max(run.modes)} and steps={run.steps}. The equation may blow up, or a "
            "function may be undefined where the solution goes. A superlinear drift may need "
            "tamed=True."
        )

    def _next(self) -> tuple[Rung, int]:
        """The next rung and its paths: finer where the bias is clear, and else less noisy."""
        biases = self.biases
        count = len(self.pilot.solved(self.top))
        share = self._allowed / len(biases)
        noise = sum(bias.noise for bias in biases.values())
        needed = count * (4 * noise / self._allowed) ** 2
        names = [name for name, bias in biases.items() if bias.size - 1.5 * bias.noise > share]
        if not names and count < min(needed, _MOST_PATHS):
            noisiest = max(biases, key=lambda name: biases[name].noise)
            if not self._doubling_beats_paths(noisiest, needed):
                return self.top, count * (4 if needed > 4 * count else 2)
            names = [noisiest]
        top = self.top
        for name in names or [max(biases, key=lambda name: biases[name].bound)]:
            is_far_off = name == "steps" and biases[name].size - 2 * biases[name].noise > 6 * share
            top = top.scaled(name, 4 if is_far_off else 2)
        return top, self.family.least_paths

    def _doubling_beats_paths(self, name: str, needed: float) -> bool:
        """Whether doubling a size lowers the noise for less than the `needed` paths would."""
        if self.jump:
            return False
        slowdown = self.family.seconds(self.top) / self.family.seconds(self.top.scaled(name, 1 / 2))
        price = self.biases[name].path_ratio ** 2 * slowdown
        is_early = name == "steps" and self.top.steps < _FEW_STEPS
        return price < 0.6 or (needed > _MANY_PATHS and (price < 1 or is_early))

    def _forecast(self, share: float) -> float:
        """The modelled time of a pilot at the sizes where each bias would be within `share`."""
        powers = {"modes": len(self.family.base.modes), "steps": 1}
        growth = sum(powers[name] * bias.doublings_to(share) for name, bias in self.biases.items())
        return 3 * self.family.work(self.top, self.family.least_paths) * 2.0 ** min(growth, 200)

    def _too_costly(self, top: Rung, count: int) -> str | None:
        """Early rates mislead, so a forecast ends the search only after a share of the budget."""
        family = self.family
        if top.modes > family.most_modes and "modes" in family.refined:
            return (
                f"the basis has only {family.most_modes} modes, too few to double them again. To "
                f"solve the equation in just those, hold modes={family.most_modes}."
            )
        share = self._allowed / len(self.biases)
        forecast = self._forecast(share)
        stalled = [n for n, bias in self.biases.items() if not bias.falls and bias.size > share]
        patience = 1 / 2 if forecast < self._budget else 1 / 20
        if not stalled:
            variance = self.pilot.solved(self.top)[:, VALUE].var()
            sampling = variance * family.seconds(family.coarsest) / self._tolerance**2
            forecast = max(forecast, sampling)
            if sampling > 10 * self._budget:
                patience = 1 / 500
        after_next = self.seconds + 3 * family.work(top, count)
        if after_next <= patience * self._budget and top.steps <= _MOST_STEPS:
            return None
        if stalled:
            return (
                f"the mean still changes as much with each doubling of the {stalled[0]} as with "
                "the one before. It may have no limit, or need far larger sizes and max_seconds."
            ) + self._loss_advice()
        return over_budget(max(forecast, 2 * after_next), self._budget) + self.cause_of_cost()

    def _loss_advice(self) -> str:
        """A sentence to add to a reason if the scheme loses what the default keeps."""
        run = self.family.run(self.top)
        if not self._far_runs().shared_loss():
            return ""
        return (
            f" {run.scheme!r} loses a source or a variance even at {run.steps} steps. "
            f"{better_scheme(run)}."
        )

    def cause_of_cost(self) -> str:
        """A sentence to add to a reason if the scheme or the paths are to blame, or nothing."""
        if advice := self._loss_advice():
            return advice
        names = [name for name, bias in self.biases.items() if bias.path_ratio > 0.9]
        if not names:
            return ""
        return (
            f" At these sizes, paths do not settle as the {names[0]} double, so the variance "
            "of the levels does not decay and they save little. That is usual for rough noise, "
            "and where nearby paths part."
        )

    def _hopeless(self) -> str | None:
        """Why no sizes can do, if that is so."""
        all_fall = all(bias.falls for bias in self.biases.values())
        if all_fall and self.pilot.rounding(self.top) > self._allowed / 2:
            place = self.family.base.place
            fix = "a larger tolerance" if place == place.setup else "float64 or a larger tolerance"
            return f"rounding is too large for it. Use {fix}."
        if self._has_limit is None:
            self._has_limit = not self._far_runs().finds_no_limit()
        if self._has_limit:
            return None
        self.biases["modes"] = Bias(math.inf, ratio=1.0)
        return (
            "the mean has no limit as the modes grow, since the noise is too rough for this "
            "equation and functional, as white noise is in two dimensions. Use a smoother noise, "
            "or hold the cut-off fixed with modes."
        )

    def _far_runs(self) -> LookAhead:
        return LookAhead(self.pilot, self.top, self._allowed, self._budget)

    def _look_ahead(self, allowed: float) -> None:
        """Raise each bias to what far finer runs show, until their sum is past `allowed`."""
        for name in self.family.refined:
            bias = self.biases[name]
            if name == "modes":
                size = self._far_runs().bias_in_modes()
            else:
                size = self._far_runs().bias_in_steps(has_changed=bias.size > 0)
            if size > bias.bound:
                self.biases[name] = replace(bias, size=size, noise=0.0)
            if self.bias > allowed:
                return
