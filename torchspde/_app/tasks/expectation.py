"""task=expectation: a mean to a tolerance, by multilevel Monte Carlo."""

from ..._jobs.job import Job
from ..._multilevel import result
from ..._multilevel.estimator import Estimator
from ..._multilevel.family import Family
from ..._studies.sweep import Headline
from .. import console, outputs
from ..config import objects
from ..config.schema import Config, Count, Positive
from ..functionals import functional_name, make_functional
from ..outcomes import Outcome, logged
from .shared_options import TolerantOptions

# A normal variable is within so many standard deviations of its mean 95% of the time.
_NORMAL_QUANTILE = 1.96


class Options(TolerantOptions):
    """The keys of task=expectation. Their defaults are in conf/task/expectation.yaml."""

    task = "expectation"

    functional: object
    tolerance: Positive
    max_seconds: Positive
    saves: Count


def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    sizes = config.model_dump(include={"modes", "noise_modes", "steps"})
    family = Family(
        problem,
        scheme,
        make_functional(options.functional),
        **sizes,
        saves=options.saves,
        label="task.functional",
        **config.solver_options,
    )
    estimator = Estimator(family, options.tolerance, options.max_seconds)
    name = functional_name(options.functional)
    console.say(f"{problem}\n{scheme!r}, {config.quadrature}: the mean of {name}")
    held = [f"{key}={size}" for key, size in sizes.items() if size is not None]
    if held:
        console.say(
            f"Held fixed, and so no part of the bias: {', '.join(held)}. null frees a size."
        )
    console.say("")
    if config.dry_run:
        console.say("Dry run: nothing is computed or written. The levels are chosen as it runs.")
        return []
    with outputs.running(config, options, job, estimator.identity) as folder:
        with console.progress() as update:
            found = estimator.execute(job, update)
        console.table("Each level less the one before", result.COLUMNS, result.rows(found))
        console.say(result.summary(found))
        if not job.ranks.is_writer:
            return []
        margin = found.bias + _NORMAL_QUANTILE * found.sampling_error
        results = {
            "expectation": Headline.around(found.value, margin),
            "error over tolerance": Headline(found.error / found.tolerance),
        }
        return logged(folder, config, Outcome(scheme, results))
