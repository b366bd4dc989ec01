"""The search for sizes whose bias is small enough, on a few paths that all sizes share.

The biases from N and from M are measured apart and added without their signs, so they cannot
cancel. Before they are believed, runs far finer in each size must agree.
"""

import contextlib
import dataclasses
import math

import numpy as np

from .._accuracy.linear_model import LinearModel
from .._accuracy.reruns import UNFIT
from .._core.errors import InputError, NonFiniteError
from .._core.isolation import as_refusal
from .bias import Bias, Change, surprise
from .family import FLAT, LEAST_PATHS, STATE, VALUE, Rung, Samples
from .sampler import Sampler

_MANY_PATHS, _MOST_PATHS = 2048, 2**20
# With fewer steps than this, the rate at which paths settle has often not yet set in.
_FEW_STEPS = 128
# Up to this many paths are taken where they cost no more than starting a run.
_CHEAP_PATHS, START_SECONDS = 512, 0.005
_FAR_MODES, _FAR_STEPS, _FAR_SECONDS = {1: 512, 2: 64, 3: 32}, 2**16, 0.1
_MOST_BIAS_SHARE = 0.8
# A smaller share may be the ordinary error of slow modes, which the changes do show.
_LEAST_AVERAGED = 1e-3
_MOST_UNSTABLE_STEPS, _MOST_STEPS = 2**14, 2**28
# Larger values would overflow in the sums of their fourth powers.
_HUGE = 1e60


def sound(samples: Samples) -> bool:
    return bool((np.abs(samples[:, VALUE]) < _HUGE).all())


def _is_random(samples: Samples) -> bool:
    return bool(np.ptp(samples[:, STATE]) > 1e-9 * samples[:, STATE].max())


class Survey:
    """`top` is the finest rung so far. `obstacle` says why its bias is not within what is allowed.

    Only the `counts` of pilot paths that this search asked for are read, so a folder that holds
    more leads to the same decisions.
    """

    def __init__(self, sampler: Sampler, tolerance: float, allowed: float, budget: float) -> None:
        self.sampler, self.family = sampler, sampler.family
        self.tolerance, self.allowed, self.budget = tolerance, allowed, budget
        self.counts: dict[tuple[Rung, int], int] = {}
        self.top = self.family.coarsest
        for name in self.family.refined:
            self.top = self.top.scaled(name, 4)
        self.biases: dict[str, Bias] = {}
        self.obstacle: str | None = None
        # For a functional with plateaus: by how much it changes when a path leaves one.
        self.jump = 0.0
        self._has_limit: bool | None = None

    @property
    def seconds(self) -> float:
        return sum(self.family.work(rung, n) for (rung, _), n in self.counts.items())

    @property
    def bias(self) -> float:
        if self.obstacle and not all(bias.falls for bias in self.biases.values()):
            return math.inf
        return sum(bias.bound for bias in self.biases.values()) + self._rounding(self.top)

    def samples(self, rung: Rung, shared: int) -> Samples:
        return self.sampler.pilots[rung, shared][: self.counts[rung, shared]]

    def _take(self, rung: Rung, finest: Rung, count: int) -> Samples:
        shared = 0 if rung.undamped else self.family.shared_steps(finest)
        samples = self.sampler.pilot(rung, shared, count)
        self.counts[rung, shared] = max(self.counts.get((rung, shared), 0), count)
        return samples

    def _rounding(self, rung: Rung) -> float:
        values = self.samples(self.top, self.family.shared_steps(self.top))[:, VALUE]
        return self.family.rounding(rung, float(np.abs(values).mean()))

    def _change(self, fine: Rung, coarse: Rung, count: int, finest: Rung) -> Change | None:
        both = [self._take(rung, finest, count) for rung in (fine, coarse)]
        if not all(map(sound, both)):
            return None
        return Change.between(both[0][:, VALUE], both[1][:, VALUE], self.jump, self._rounding(fine))

    def _cheap_count(self, rung: Rung) -> int:
        count = min(max(START_SECONDS / self.family.seconds(rung), LEAST_PATHS), _CHEAP_PATHS)
        return 1 << int(math.log2(count))

    def _measure(self, top: Rung, count: int) -> list[str]:
        """Move to `top` and find its biases, or else return the sizes that are too coarse."""
        family = self.family
        ladders = {name: [top.scaled(name, 2**-k) for k in range(3)] for name in family.refined}
        own = self._take(top, top, max(count, self._cheap_count(top)))
        if not sound(own):
            # Where many steps do not help, too few modes may take a function out of its domain.
            return [
                "steps",
                *["modes"] * (top.steps >= 2**10 and 2 * top.modes <= family.most_modes),
            ]
        found = {
            name: [self._take(rung, top, max(count, self._cheap_count(rung))) for rung in rungs[1:]]
            for name, rungs in ladders.items()
        }
        if broken := [name for name, parts in found.items() if not all(map(sound, parts))]:
            return broken
        # The levels are chosen among the rungs that have been solved on the same noise.
        between = {self.top} if self.top.within(top) else set()
        if len(ladders) == 2:
            depths = (2,) if self.biases else (2, 4)
            between |= {Rung(top.modes // depth, top.steps // depth) for depth in depths}
        for rung in sorted(between):
            self._take(rung, top, self._cheap_count(rung))
        self.top, values = top, own[:, VALUE]
        if own[:, FLAT].mean() > 0.5 and _is_random(own):
            others = [part[: len(own), VALUE] for parts in found.values() for part in parts]
            jumps = [np.abs(values - other).max() for other in others]
            self.jump = max(self.jump if self.biases else 0.0, *jumps, 0.0) or np.ptp(values) or 1.0
        else:
            self.jump = 0.0
        for name, rungs in ladders.items():
            last, before = (self._change(rungs[k], rungs[k + 1], len(own), top) for k in (0, 1))
            assert last is not None and before is not None
            self.biases[name] = Bias.after(name, before, last)
        return []

    def search(self, least_steps: int = 0) -> None:
        """Refine until the bias is within what is allowed, or something stands in the way."""
        self._refine(least_steps)
        # A bias that cannot be lowered may still leave some of the tolerance to sampling.
        if self.obstacle and self.bias <= _MOST_BIAS_SHARE * self.tolerance:
            self._look_ahead(_MOST_BIAS_SHARE * self.tolerance)
            self.obstacle = self.obstacle if self.bias > _MOST_BIAS_SHARE * self.tolerance else None

    def _refine(self, least_steps: int) -> None:
        top, count, measured = self.top, LEAST_PATHS, bool(self.counts)
        while top.steps < least_steps:
            top = top.scaled("steps", 2)
        self.obstacle = None
        while self.obstacle is None:
            try:
                broken = self._measure(top, count)
            except InputError as error:
                if not measured:
                    raise
                self.obstacle = f"finer sizes cannot be solved. {error}"
                return
            if broken:
                top = self._stabilised(top, broken)
                continue
            measured = True
            count = self.counts[top, self.family.shared_steps(top)]
            self.obstacle = self._hopeless()
            if self.obstacle is None and self.bias <= self.allowed:
                self._look_ahead(self.allowed)
            if self.obstacle or self.bias <= self.allowed:
                return
            top, count = self._next(count)
            self.obstacle = self._too_costly(top, count)

    def _stabilised(self, top: Rung, broken: list[str]) -> Rung:
        names = [name for name in broken if name in self.family.refined]
        if not names or not self.may_stabilise(top):
            raise self.blow_up(top)
        for name in names:
            top = top.scaled(name, 2 if name == "modes" else 4)
        return top

    def may_stabilise(self, rung: Rung) -> bool:
        """Whether more steps are worth a try, after a path blew up at this rung."""
        seconds = self.seconds + 2 * self.family.work(rung, LEAST_PATHS)
        return rung.steps < _MOST_UNSTABLE_STEPS and seconds < self.budget / 2

    def blow_up(self, rung: Rung) -> NonFiniteError:
        run = self.family.run(rung)
        return NonFiniteError(
            "No expectation was found: some paths, or the functional on them, are still not finite "
            f"at modes={max(run.modes)} and steps={run.steps}. The equation may blow up, or a "
            "function may be undefined where the solution goes. A superlinear drift may need "
            "tamed=True."
        )

    def _next(self, count: int) -> tuple[Rung, int]:
        """Finer sizes where the bias is plain, and else whatever lowers its noise for less."""
        biases, top = self.biases, self.top
        share, noise = self.allowed / len(biases), sum(bias.noise for bias in biases.values())
        needed = count * (4 * noise / self.allowed) ** 2
        plain = [name for name, bias in biases.items() if bias.size - 1.5 * bias.noise > share]
        worst = max(biases, key=lambda name: biases[name].bound)
        if not plain and count < min(needed, _MOST_PATHS):
            worst = max(biases, key=lambda name: biases[name].noise)
            if not self._quietens(worst, needed):
                return top, count * (4 if needed > 4 * count else 2)
        for name in plain or [worst]:
            far = name == "steps" and biases[name].size - 2 * biases[name].noise > 6 * share
            top = top.scaled(name, 4 if far else 2)
        return top, LEAST_PATHS

    def _quietens(self, name: str, needed: float) -> bool:
        """Whether doubling a size lowers the noise for less than the `needed` paths would."""
        seconds, top = self.family.seconds, self.top
        price = self.biases[name].path_ratio ** 2 * seconds(top) / seconds(top.scaled(name, 1 / 2))
        early = name == "steps" and top.steps < _FEW_STEPS
        return not self.jump and (price < 0.6 or (needed > _MANY_PATHS and (price < 1 or early)))

    def _too_costly(self, top: Rung, count: int) -> str | None:
        """Early rates mislead, so a forecast ends the search only after a share of the budget."""
        family, biases = self.family, self.biases
        if top.modes > family.most_modes and "modes" in family.refined:
            return (
                f"the basis has only {family.most_modes} modes, too few to double them again. To "
                f"solve the equation in just those, hold modes={family.most_modes}."
            )
        powers = {"modes": len(family.base.modes), "steps": 1}
        share = self.allowed / len(biases)
        growth = sum(powers[name] * bias.doublings_to(share) for name, bias in biases.items())
        forecast = 3 * family.work(self.top, LEAST_PATHS) * 2.0 ** min(growth, 200)
        stalled = [name for name, bias in biases.items() if not bias.falls and bias.size > share]
        patience = 1 / 2 if forecast < self.budget else 1 / 20
        if not stalled:
            values = self.samples(self.top, family.shared_steps(self.top))[:, VALUE]
            sampling = values.var() * family.seconds(family.coarsest) / self.tolerance**2
            forecast = max(forecast, sampling)
            patience = 1 / 500 if sampling > 10 * self.budget else patience
        ahead = self.seconds + 3 * family.work(top, count)
        if ahead <= patience * self.budget and top.steps <= _MOST_STEPS:
            return None
        if stalled:
            return (
                f"the mean still changes as much with each doubling of the {stalled[0]} as with "
                "the one before. It may have no limit, or need far larger sizes and max_seconds."
            )
        return over_budget(max(forecast, 2 * ahead), self.budget) + self.slow_paths()

    def slow_paths(self) -> str:
        if not (names := [n for n, bias in self.biases.items() if bias.path_ratio > 0.9]):
            return ""
        return (
            f" Paths do not settle as the {names[0]} double, as in chaos, so the variance of the "
            "levels does not decay and they save little."
        )

    def _hopeless(self) -> str | None:
        settled = all(bias.falls for bias in self.biases.values())
        if settled and self._rounding(self.top) > self.allowed / 2:
            wider = "float64 or " * (self.family.base.place != self.family.base.place.setup)
            return f"rounding is too large for it. Use {wider}a larger tolerance."
        if self._has_limit is None:
            self._has_limit = not self._diverges()
        if self._has_limit:
            return None
        self.biases["modes"] = Bias(math.inf, ratio=1.0)
        return (
            "the mean has no limit as the modes grow, since the noise is too rough for this "
            "equation and functional, as white noise is in two dimensions. Use a smoother noise, "
            "or hold the cut-off fixed with modes."
        )

    def _diverges(self) -> bool:
        """The solution's norm has no limit in closed form, and the functional follows it."""
        family, run = self.family, self.family.run(self.top)
        if family.held.keys() & {"modes", "noise_modes"} or not run.problem.diffusion.pointwise:
            return False
        with as_refusal(*UNFIT):
            model = LinearModel(run)
            if math.isinf(model.past_the_table(model.energies())):
                far = self._undamped(self._far_modes())
                rungs = [far.scaled("modes", 2**-k) for k in range(3)]
                last, before = (
                    self._change(rungs[k], rungs[k + 1], LEAST_PATHS, far) for k in (0, 1)
                )
                return bool(last and before and last.shows and last.mean > 0.85 * before.mean)
        return False

    def _undamped(self, modes: int) -> Rung:
        """With few steps: about four times as many as the coarsest rung that stayed finite."""
        finite = [r.steps for (r, s) in self.counts if not r.undamped and sound(self.samples(r, s))]
        return Rung(modes, min(4 * min(finite), self.top.steps), True)

    def _far_modes(self) -> int:
        family, affordable = self.family, max(_FAR_SECONDS, self.seconds / 4)
        modes = max(_FAR_MODES[len(family.base.modes)], 2 * self.top.modes)
        while modes > family.most_modes or (
            modes > 2 * self.top.modes
            and (
                family.setup_seconds(modes) > 10 * affordable
                or LEAST_PATHS * family.seconds(self._undamped(modes)) > affordable
            )
        ):
            modes //= 2
        return modes

    def _look_ahead(self, allowed: float) -> None:
        """Changes also vanish while the sizes do not yet see the initial value or the forcing."""
        for name, unseen in (("modes", self._unseen_in_space), ("steps", self._unseen_in_time)):
            if name in self.biases and (size := unseen()) > self.biases[name].bound:
                self.biases[name] = dataclasses.replace(self.biases[name], size=size, noise=0.0)
            if self.bias > allowed:
                return

    def _unseen_in_space(self) -> float:
        """Long steps damp the noise of high modes, so a scheme that damps none looks for it."""
        far = self._far_modes()
        while far > self.top.modes:
            with contextlib.suppress(InputError):
                if (found := self._unseen_up_to(far)) is not None:
                    return found
            far //= 2
        return 0.0

    def _unseen_up_to(self, modes: int) -> float | None:
        """None if that many modes are unstable. More steps must confirm what would be a cause."""
        far, earlier = self._undamped(modes), math.nan
        while self.family.work(far, LEAST_PATHS) < self.budget / 20:
            own = far._replace(modes=self.top.modes)
            last = self._change(own, own.scaled("modes", 1 / 2), LEAST_PATHS, far)
            ahead = self._change(far, own, LEAST_PATHS, far)
            found = surprise(last, ahead, own.modes / modes) if last and ahead else math.nan
            if found <= self.allowed / 2 or earlier / 2 <= found <= 2 * earlier:
                return found
            if "steps" in self.family.held:
                return None if math.isnan(found) else found
            if far.steps > 4 * self.top.steps:
                break
            far, earlier = far.scaled("steps", 4), found
        return None

    def _unseen_in_time(self) -> float:
        family, top = self.family, self.top
        far, affordable = top, max(_FAR_SECONDS, self.seconds) / 20
        # Across a jump in time, two changes in a row may vanish by chance.
        least = max(1024, 0 if self.biases["steps"].size else 16 * top.steps)
        while (far.steps < _FAR_STEPS and family.work(far, LEAST_PATHS) < affordable) or (
            far.steps < least and family.work(far, LEAST_PATHS) < self.budget / 100
        ):
            far = far.scaled("steps", 2)
        own, undamped = (self._take(r, top, LEAST_PATHS) for r in (top, self._undamped(top.modes)))
        if (share := family.averaged_share(top)) > _LEAST_AVERAGED:
            lost = share * math.sqrt(np.square(own[:, VALUE]).mean() + self.jump**2)
            if lost > self.allowed / 2:
                return lost
        if sound(undamped) and _is_random(undamped):
            # Steps may be so long that they damp all of the noise.
            damped = own[:, STATE].std() < undamped[:, STATE].std() / 100
            lost = math.sqrt(np.square(undamped[:, VALUE] - own[:, VALUE]).mean() + self.jump**2)
            if damped and lost > self.allowed:
                return lost
        if far.steps < 4 * top.steps:
            return 0.0
        last = self._change(top, top.scaled("steps", 1 / 2), LEAST_PATHS, top)
        ahead = self._change(far, top, LEAST_PATHS, far)
        return surprise(last, ahead, top.steps / far.steps) if last and ahead else 0.0


def over_budget(seconds: float, budget: float) -> str:
    return (
        f"by the cost model it would take about {seconds:.1g} s or more, and max_seconds is "
        f"{budget:g}. Raise that, or the tolerance."
    )
