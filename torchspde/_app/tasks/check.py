"""task=check: whether the problem meets the paper's assumptions."""

from ..._checks.assumptions import check_assumptions
from ..._core.errors import SPDEError
from ..._jobs.job import Job
from .. import console
from ..config import objects
from ..config.schema import Config, Section


class Options(Section):
    """This task has no keys."""


def run(config: Config, options: Options, job: Job) -> None:
    problem = objects.make_problem(config.problem)
    console.say(f"{problem}\n")
    checks = check_assumptions(problem, config.modes, config.noise_modes)
    for check in checks:
        console.say(f"{'ok    ' if check.passed else 'FAILED'} {check.name}: {check.detail}")
    failed = [check.name for check in checks if not check.passed]
    if failed:
        raise SPDEError(f"The problem fails these checks: {', '.join(failed)}.")
