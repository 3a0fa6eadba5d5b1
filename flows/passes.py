"""The passes that an experiment needs."""

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.inference.plan import Pass
from eacp.inference.references import DataRef, ModelRef
from eacp.predict.method import parse_method
from flows.experiment import DEFAULT_BATCH_SIZE, Experiment


def calibrating_adapters(experiment: Experiment) -> list[str]:
    """Those through which the calibration data must go."""
    comparing = (method.adapter for method in map(parse_method, experiment.methods) if method.rule.compares_outputs)
    return list(dict.fromkeys([FROZEN, *comparing]))


def plan_pass(
    experiment: Experiment, model: ModelRef, data: DataRef, adapter: str, calibration: DataRef | None
) -> Pass:
    as_given = experiment.order == "given" or (experiment.stream is not None and data != calibration)
    adapters = calibrating_adapters(experiment) if data == calibration else experiment.methods_by_adapter()
    return Pass(
        model,
        data,
        experiment.precision,
        batch_size=experiment.batch_size or data.batch_size or DEFAULT_BATCH_SIZE,
        shuffle_seed=None if as_given else experiment.seed,
        adapter=adapter,
        settings=experiment.adaptation,
        protocol=experiment.protocol,
        clean=calibration if adapter != FROZEN and ADAPTERS[adapter].needs_fisher else None,
        shares_pictures=len(adapters) > 1,
    )
