"""Plans are made before a server starts, and then handed to the flows that run them."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar

from eacp.errors import EacpError
from eacp.experiment.plan import ExperimentPlan, Occasion, plan_experiments
from eacp.experiment.schema import Experiment
from flows.runs.outcome import IncompleteRunError, Outcome
from tasks.environment import ray_address

# A flow's parameters are the settings alone, as Prefect stores them and shows them as a form.
_handed_over: ContextVar[ExperimentPlan | None] = ContextVar("plan", default=None)


def check_all(experiments: list[Experiment], occasion: Occasion = "run") -> list[ExperimentPlan]:
    return plan_experiments(experiments, occasion, here=not ray_address())


def plan_for(experiment: Experiment) -> ExperimentPlan:
    plan = _handed_over.get()
    return plan if plan and plan.asked == experiment else check_all([experiment])[0]


def run_in_turn(plans: list[ExperimentPlan], run: Callable[[Experiment], Outcome]) -> Iterator[Outcome]:
    """Bad input ends them all. Work that failed in one does not keep the next from running, and is raised last."""
    problems = []
    for plan in plans:
        token = _handed_over.set(plan)
        try:
            outcome = run(plan.asked)
        except IncompleteRunError as error:
            outcome = error.outcome
        finally:
            _handed_over.reset(token)
        problems += outcome.problems()
        yield outcome
    if problems:
        raise EacpError("\n".join(dict.fromkeys(problems)))
