"""The plan of an experiment: what it left open is settled, and each group of its models has a checked ``Plan``."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from eacp.adaptation import FROZEN, with_calibrated_rate
from eacp.conformal.rules import can_divide
from eacp.conformal.rules.ecp import ecp_rule
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.saved import SavedSet
from eacp.data.selection import choose_half, choose_rows, narrow, refuse_non_files
from eacp.errors import InputError, list_some, setting, warn
from eacp.experiment.outputs_models import check_outputs_model, refuse_other_kinds, refuse_shared_outputs
from eacp.experiment.schema import DEFAULT_BATCH_SIZE, DEFAULT_METHODS, Experiment
from eacp.inference.cached.engine import CachedEngine
from eacp.inference.cached.passes import Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.fit import label_indices
from eacp.models.hardware import choose_hardware
from eacp.predict.calibration_refs import REMEDY
from eacp.predict.method import parse_method
from eacp.predict.plan import Checks, Mistake, Plan, Source
from eacp.predict.settings import EcpSettings

Occasion = Literal["run", "dry run", "schedule"]
"""A dry run lists the data that needs an account. A schedule's test data may still arrive."""


@dataclass
class GroupPlan(Plan[Experiment]):
    occasion: Occasion = "run"

    @staticmethod
    def of(group: Experiment, occasion: Occasion) -> "GroupPlan":
        return GroupPlan(
            group,
            [*map(parse_method, group.methods)],
            {name: group.locate(name) for name in group.networks},
            group.calibration_source,
            group.test_sources,
            group.batch_size or DEFAULT_BATCH_SIZE,
            has_known=True,
            tests_setting="stream" if group.stream else "shifts",
            outputs_name=group.model_names[0],
            occasion=occasion,
        )

    def check_settings(self) -> None:
        group = self.settings
        for name in group.models:
            with self.checking("models"):
                if name not in self.networks:
                    check_outputs_model(name, group)
        if self.mistakes:
            return  # the files would be looked for in the wrong place
        super().check_settings()
        with self.checking("calibration"):
            if self.saved and (group.repeats or group.studies):
                raise InputError(
                    f"Repeats and studies need more of the calibration data than {self.saved.name} holds. {REMEDY}"
                )
        for source in self.sources if self.occasion != "dry run" else ():
            with self.checking("calibration" if source == self.calibration_source else self.tests_setting):
                for piece in source.pieces:
                    piece.download()  # which refuses data that needs an account

    def check_models_against(self, sources: list[Source]) -> None:
        refuse_other_kinds(self.settings, sources)
        super().check_models_against(sources)

    def open(self) -> None:
        self.prefix = f"{self.outputs_name}: " if self.settings.models and not self.networks else ""
        super().open()
        for mistake in [*self.mistakes] if self.occasion == "schedule" else ():
            if mistake.setting == self.tests_setting:
                self.mistakes.remove(mistake)
                warn(f"Each run will fail until this is mended: {mistake.text}")

    def check_contents(self) -> None:
        super().check_contents()
        if self.mistakes:
            return  # the rest would say the same in other words
        group = self.settings
        for name in group.model_names:
            with self.checking():
                self._check_floors(self.models.get(name))

    def check_rows(self) -> None:
        """Refuse an empty half, and faulty rows whatever the model."""
        group = self.settings
        for data in () if self.mistakes else filter(None, [self.clean, *self.tests.values()]):
            with self.checking():
                choose_half(listing := data.listing(), group.seed)
                if isinstance(listing, ImageSet) and not group.skip_unreadable and self.occasion != "schedule":
                    refuse_non_files(narrow(listing, group.limit, group.seed))

    def _check_floors(self, model: ModelRef | None) -> None:
        """Without labels, only an estimate can be held to the floor, and some rules have none."""
        group = self.settings
        if group.min_coverage is None and group.min_class_coverage is None:
            return
        listings = (data.listing() for data in self.tests.values())
        unlabelled = [each.name for each in listings if not (label_indices(each, model) if model else each.labels)]
        if unlabelled and group.min_class_coverage is not None:
            raise InputError(
                f"{setting('min_class_coverage')} cannot be checked: there are no labels for "
                f"{list_some(unlabelled, 3)}, and a class's coverage has no estimate. "
                f"Add labels, or use {setting('min_coverage')} alone."
            )
        held = [*map(parse_method, group.held_without_labels)]
        blind = [method.name for method in held if method.rule.estimate_is_circular]
        if len(unlabelled) == len(self.test_sources) and all(method.sees_labels for method in held):
            blind = [method.name for method in held]
        if unlabelled and blind:
            raise InputError(
                f"{setting('min_coverage')} cannot be checked: there are no labels for {list_some(unlabelled, 3)}, "
                f"and no estimate of coverage for {list_some(blind, 3)}. Add labels, or hold only methods such as "
                f"splitcp to it, with {setting('methods')} or min_coverage_methods."
            )

    def opened(self, source: Source) -> DataRef | None:
        return self.clean if source == self.calibration_source else self.tests.get(source.name)

    def check_fetched(self, models: dict[str, ModelRef], data: dict[str, DataRef]) -> None:
        """What could not be checked before the downloads, or before a cluster chose the precision."""
        if (self.saved and self.networks) or models != self.models or not all(map(self.opened, self.sources)):
            self.models, self.calibration = models, self.saved or data[self.settings.calibration]
            self.tests = {name: data[name] for name in self.settings.shift_names if name in data}
            self.check_contents()
            self.require()

    def pass_of(self, model: ModelRef, data: DataRef, adapter: str, clean: DataRef | None) -> Pass:
        group = self.settings
        batch_size = group.batch_size or data.batch_size or DEFAULT_BATCH_SIZE
        as_given = group.order == "given" or (group.stream is not None and data != clean)
        adaptation = group.adaptation
        if self.saved and adapter != FROZEN:
            adaptation = with_calibrated_rate(adapter, adaptation, self.saved.stats())
        seed = None if as_given else group.seed
        engine = CachedEngine(model, group.hardware, batch_size, seed, adaptation, group.protocol, clean)
        adapters = group.calibration_adapters() if data == clean else group.methods_by_adapter()
        return replace(engine.plan(data, adapter), shares_pictures=len(adapters) > 1)


def pin_rows(listing: InputSet | SavedSet, group: Experiment) -> InputSet | SavedSet:
    """The rows that a run uses, with their digests. The first time, this reads every image."""
    return choose_rows(
        listing, group.limit, group.seed, skip_unreadable=group.skip_unreadable, mask_classes=group.mask_classes
    )


class ExperimentPlan(Checks):
    """With its settings checked."""

    def __init__(self, asked: Experiment, occasion: Occasion = "run") -> None:
        super().__init__()
        self.asked = self.experiment = asked
        self.groups: list[GroupPlan] = []
        with self.checking("models"):
            groups, rules = asked.groups, asked.rule_settings()
            ecp = EcpSettings(beta=rules.beta, floor=rules.floor, quantile_over=rules.quantile_over)
            self.settle(methods=asked.methods or _default_methods(asked), ecp=ecp)
            self.groups = [GroupPlan.of(group, occasion) for group in self.experiment.groups]
            for group in self.groups:
                group.check_settings()
                self.mistakes += group.mistakes
            if not self.mistakes:
                refuse_shared_outputs(groups)
        self._check_methods()
        for saved in filter(None, (group.saved for group in self.groups)):
            with self.checking("alphas"):  # its α is the default
                alphas = self.experiment.alphas if "alphas" in self.experiment.model_fields_set else [None]
                self.settle(alphas=[saved.stats(alpha).alpha for alpha in alphas])

    @property
    def runs_networks(self) -> bool:
        return any(group.networks for group in self.groups)

    def settle(self, **values: Any) -> None:
        """Write out what the experiment left open, so that it is logged as it ran."""
        self.experiment = self.experiment.model_copy(update=values)
        for group in self.groups:
            group.settings = group.settings.model_copy(update=values)

    def _check_methods(self) -> None:
        experiment = self.experiment
        for name in experiment.min_coverage_methods:
            if name not in experiment.methods:
                text = f"min_coverage_methods names {name}, which is not among the methods. Add it there."
                self.mistakes.append(Mistake("min_coverage_methods", text))
        with self.checking("studies"):
            if "beta" in experiment.studies and not can_divide(ecp_rule(1), experiment.rule_settings()):
                kind = "class" if experiment.by_class else "group"
                raise InputError(
                    f"The study beta is of ECP, which has no threshold for each {kind}. Run it without by_{kind}."
                )


def plan_experiments(experiments: list[Experiment], occasion: Occasion = "run", *, here: bool) -> list[ExperimentPlan]:
    """Check them all before the first starts.

    Args:
        here: Whether they run on this machine, which then settles the device and precision too.
    """
    plans = [ExperimentPlan(experiment, occasion) for experiment in experiments]
    for plan in plans:
        with plan.checking("device"):
            if here and plan.runs_networks:
                plan.settle(**asdict(choose_hardware(plan.asked.device, plan.asked.precision, plan.asked.workers)))
    Checks(mistakes=[mistake for plan in plans for mistake in plan.mistakes]).require()
    for group in (groups := [group for plan in plans for group in plan.groups]):
        group.open()
        group.check_contents()
        group.check_rows()
    Checks(mistakes=[mistake for group in groups for mistake in group.mistakes]).require()
    return plans


def _default_methods(experiment: Experiment) -> list[str]:
    can_adapt = False
    with suppress(InputError):  # the plan names the data at fault
        can_adapt = all(
            group.networks and not any(source.is_saved() for source in group.test_sources)
            for group in experiment.groups
        )
    usual = [name for name in DEFAULT_METHODS if can_adapt or not parse_method(name).adapts]
    if unable := [name for name in usual if name not in experiment.default_methods]:
        kind = "class" if experiment.by_class else "group"
        warn(f"Left out of the default methods, for having no threshold for each {kind}: {', '.join(unable)}.")
    return [name for name in usual if name not in unable]
