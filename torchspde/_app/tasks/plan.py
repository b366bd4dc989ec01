"""task=plan: N, K and M for a budget or a target error."""

import math

import numpy as np

from ..._accuracy.planner import plan
from ..._jobs.job import Job
from ..._studies.sweep import Headline
from .. import console
from ..config import objects
from ..config.schema import Config, Positive, Section
from ..outcomes import Outcome


class Options(Section):
    """The keys of task=plan. Their defaults are in conf/task/plan.yaml."""

    budget: Positive | None
    error: Positive | None


def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    problem = objects.make_problem(config.problem)
    console.say(f"{problem}\n")
    scheme = objects.chosen_scheme(config.scheme, problem)
    found = plan(
        problem, scheme, **options.model_dump(), paths=config.paths, **config.solver_options
    )
    rates = (f"{name} {float(rate):.2f}" for name, rate in found.rates._asdict().items() if rate)
    console.say(f"{scheme!r}, with rates in {', '.join(rates)}")
    console.say(" ".join(f"{name}={size}" for name, size in found.sizes.items()))
    estimated = "" if found.error is None else f", estimated error {found.error:.2e}"
    console.say(f"cost {found.cost:.3g} per path{estimated}")
    figures = {
        "planned modes": found.modes,
        "planned noise modes": np.max(found.noise_modes),
        "planned steps": found.steps,
        "cost per path": found.cost,
        "estimated error": math.nan if found.error is None else found.error,
    }
    return [Outcome(scheme, {name: Headline(float(value)) for name, value in figures.items()})]
