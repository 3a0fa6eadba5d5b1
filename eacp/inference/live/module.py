"""The live engine: a caller's torch model on their tensors, frozen or adapting, with no cache."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from eacp.adaptation import (
    ADAPTERS,
    FROZEN,
    describe_adapter,
    make_adapter,
    may_hurt,
    report_counts,
    resolve_settings,
    with_calibrated_rate,
    with_model_rate,
)
from eacp.adaptation.base import run_batch
from eacp.adaptation.eata import estimate_fisher
from eacp.adaptation.registry import check_inputs, check_layers
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints
from eacp.conformal.classes.names import Name
from eacp.conformal.origin import Origin
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.predicting import TWICE
from eacp.conformal.rules.base import ProtocolName
from eacp.conformal.stats import CalibrationStats
from eacp.data.schemas import validate
from eacp.errors import EacpError, InputError, explain
from eacp.inference.frozen_sample import RunningSample
from eacp.inference.live.batches import Numbered, PairedWith, Rows, first_rows, read_batches, refuse_bad_input
from eacp.models.hardware import choose_hardware, warn_of_idle_gpus
from eacp.models.heads import refuse_other_module
from eacp.models.inspection import batch_norm_layers, fingerprint, is_transformer, norm_layers
from eacp.models.logits import are_probabilities, find_logits, logits_of, refuse_unclear_tuple
from eacp.models.memory import freeing_memory
from eacp.models.network import Forward, Network
from eacp.models.weights.copying import RefusingOriginal, copy_model
from eacp.models.weights.packing import Trial, model_name
from eacp.store.states import State

TRIAL_ROWS = 8


class LiveEngine:
    """Works on a copy of the model.

    Args:
        probabilities: Whether the model returns them. None lets its outputs decide.
    """

    calibrate_call = "calibrate(loader)"
    class_names: list[Name] | None = None

    def __init__(
        self,
        model: nn.Module,
        adapter: str,
        protocol: ProtocolName,
        *,
        features: bool,
        device: str | torch.device | None,
        precision: str,
        adaptation: Mapping[str, Any] | None,
        probabilities: bool | None,
    ) -> None:
        refuse_other_module(model)
        settings = validate(AdapterSettings, dict(adaptation or {}))
        own_device = next((tensor.device for tensor in itertools.chain(model.parameters(), model.buffers())), "cpu")
        hardware = choose_hardware(str(device or own_device), precision)
        warn_of_idle_gpus(str(device))
        self._hardware, self._features, self._adapter = hardware, features, adapter
        self._named, self._protocol, self._declared = settings, protocol, probabilities
        self._settings = with_model_rate(adapter, settings, is_transformer=is_transformer(model))
        self.options: dict[str, Any] = {
            "precision": hardware.precision,
            "adaptation": self._settings.model_dump(mode="json", exclude_unset=True),
            "probabilities": probabilities,
        }
        with torch.inference_mode(False):
            self.frozen = Network(copy_model(model), hardware, features=features)
        if adapter != FROZEN:
            norms, batch_norms = norm_layers(self.frozen.model), batch_norm_layers(self.frozen.model)
            check_layers(adapter, "This model", has_norm=bool(norms), has_batch_norm=bool(batch_norms))
        self.gives_probabilities, self.n_classes = bool(probabilities), 0
        self.trial: Trial | None = None
        self.fisher: State | None = None

    @cached_property
    def origin(self) -> Origin:
        return Origin(model_name(self.frozen.model), fingerprint(self.frozen.model), precision=self._hardware.precision)

    def describe_adapter(self, n_classes: int) -> dict[str, Any]:
        """What a calibration must have been made with. A rate that goes by the model gives way to its own."""
        described = describe_adapter(self._adapter, self._named, n_classes, self._protocol)
        if described and ADAPTERS[self._adapter].transformer_rate and self._named.learning_rate is None:
            del described["learning_rate"]
        return described

    def renewed(self) -> Self:
        engine = copy.copy(self)
        engine.gives_probabilities = bool(self._declared)
        return engine

    def parts_to_save(self) -> tuple[nn.Module, Trial | None]:
        return self.frozen.model, self.trial

    def read(self, data: Any, batch_size: int, seed: int | None, paired_with: PairedWith) -> Rows:
        rows = read_batches(data, batch_size, seed, paired_with)
        rows.ahead(1)  # which refuses empty data
        return rows

    def prepare(self, rows: Rows, calibration: CalibrationStats | None) -> None:
        """Settle, on the first few inputs, how the model's outputs are read."""
        if self._adapter != FROZEN:
            check_inputs(self._adapter, rows.ahead(1)[0][0].shape)
        is_settled = calibration is not None and calibration.origin.fingerprint is not None
        outputs = self._try_out(rows.ahead(TRIAL_ROWS), is_settled=is_settled)
        # A row or two of logits can lie between 0 and 1 by chance.
        expects_logits = calibration is not None and not calibration.are_probabilities and len(outputs) < TRIAL_ROWS
        self.gives_probabilities = are_probabilities(
            outputs, self._declared, expected=False if expects_logits else None
        )
        if self.gives_probabilities and calibration is not None and calibration.took_softmax_twice:
            raise InputError(TWICE)
        self.n_classes = outputs.shape[1]
        settings = with_calibrated_rate(self._adapter, self._named, calibration) if calibration else self._named
        self._settings = with_model_rate(self._adapter, settings, is_transformer=is_transformer(self.frozen.model))

    def has_rows(self, data: Rows, count: int) -> bool:
        return sum(len(inputs) for inputs, _ in data.ahead(count)) >= count

    @freeing_memory
    def run(self, data: Rows, adapters: Sequence[str]) -> dict[str, Outputs]:
        forwards: dict[str, list[Forward]] = {adapter: [] for adapter in adapters}

        def through_frozen(batch: Numbered) -> Numbered:
            forwards[FROZEN].append(self._run_frozen(batch))
            return batch

        sample = RunningSample(self._frozen_logits)
        if self._adapter == FROZEN or self._adapter not in adapters:
            forwards[FROZEN] += map(self._run_frozen, data)
        elif FROZEN in adapters:
            forwards[self._adapter] = self._adapt(map(through_frozen, data))
        else:
            forwards[self._adapter] = self._adapt(sample.watch(data) if may_hurt(self._adapter) else data)
        found = {adapter: self._join(each, data.order, adapter) for adapter, each in forwards.items()}
        if self._adapter in found:
            found[self._adapter].frozen_sample = sample.outputs()
        return found

    def _frozen_logits(self, inputs: Tensor) -> Tensor:
        with _explaining_misfit(inputs):
            logits = self.frozen.predict_frozen(inputs).logits.cpu()
        return logits_of(logits) if self.gives_probabilities else logits

    @torch.inference_mode(False)
    def _try_out(self, batches: list[Numbered], *, is_settled: bool) -> Tensor:
        """The model's own outputs for the first few inputs, once it is clear that they are the right ones to read."""
        trial = Trial([], self._hardware)
        model, network, outputs = self.frozen.model, self.frozen, []

        def checked(inputs: Tensor) -> Any:
            with RefusingOriginal(model):
                output = model(inputs.clone())
            find_logits(output, len(inputs))
            if not is_settled:  # by a calibration of this very model
                refuse_unclear_tuple(model, output, inputs.clone())
            return output

        network.forward = checked
        try:
            for inputs in first_rows(batches, TRIAL_ROWS):
                with _explaining_misfit(batches[0][0]):
                    outputs.append(network.predict_frozen(inputs).logits.cpu())
                trial.batches.append(inputs)
        finally:
            network.forward = model
        self.trial = trial
        return torch.cat(outputs)

    def _run_frozen(self, batch: Numbered) -> Forward:
        inputs, rows = batch
        with _explaining_misfit(inputs):
            logits, features = _on_cpu(self.frozen.predict_frozen(inputs.clone()))  # a first layer may work in place
        if (spoiled := _spoiled(logits)).any():
            refuse_bad_input(batch, spoiled)
            raise InputError(
                f"The model's outputs for row {rows[spoiled][0]} hold NaN or infinity, though its inputs do not. Drop "
                f"the row, or {'check the weights' if self._hardware.precision == 'fp32' else 'use fp32'}."
            )
        return Forward(logits_of(logits) if self.gives_probabilities else logits, features)

    # Gradients must flow even where the caller has switched them off for serving.
    @torch.inference_mode(False)
    def _adapt(self, batches: Iterable[Numbered]) -> list[Forward]:
        name, settings = self._adapter, self._resolved()
        adapter = make_adapter(name, self._fresh_network(), settings, self.fisher)

        def run(batch: Numbered, *, learn: bool) -> Forward:
            with _explaining_misfit(batch[0]):
                forward = _on_cpu(run_batch(adapter, batch[0].clone(), learn=learn))
            if _spoiled(forward.logits).any():
                self._refuse_spoiled_batch(name, batch)
            return forward

        learn_first = settings.predict == "after_pass" and "predict" in ADAPTERS[name].settings
        if learn_first:
            batches = list(batches)
            for batch in batches:
                run(batch, learn=True)
        forwards = [run(batch, learn=not learn_first) for batch in batches]
        report_counts(adapter.counts, name, name)
        return forwards

    @freeing_memory
    @torch.inference_mode(False)
    def learn_fisher(self, rows: Rows) -> None:
        settings = self._resolved()
        batches = rows.ahead(settings.fisher_images)
        try:
            inputs = first_rows(batches, settings.fisher_images)
            self.fisher = estimate_fisher(self._fresh_network(), inputs, settings.blend)
        except EacpError:
            for batch in batches:
                refuse_bad_input(batch)
            raise

    def _refuse_spoiled_batch(self, adapter: str, batch: Numbered) -> None:
        """Batch statistics spread one row's NaN over all. The frozen model keeps the rows apart."""
        self._run_frozen(batch)
        refuse_bad_input(batch)
        sizes = batch[0].reshape(len(batch[0]), -1).abs().amax(dim=1).cpu()
        raise InputError(
            f"Under {adapter}, a batch's outputs became NaN or infinite. Check row {batch[1][int(sizes.argmax())]}, "
            f"which holds its largest input ({float(sizes.max()):.3g}), or lower the adaptation's learning_rate"
            + ("." if self._hardware.precision == "fp32" else ", or use fp32.")
        )

    def _fresh_network(self) -> Network:
        model = copy_model(self.frozen.model)
        if self.gives_probabilities:
            # On the model itself, so that a plug-in gets logits too.
            nn.Module.register_forward_hook(model, _as_logits)
        return Network(model, self._hardware, features=self._features)

    def _resolved(self) -> AdapterSettings:
        return resolve_settings(self._adapter, self._settings, self.n_classes, self._protocol)

    def _join(self, forwards: list[Forward], order: Ints | None, adapter: str) -> Outputs:
        """The batches as one, back in the data's own order."""
        rows = slice(None) if order is None else torch.from_numpy(np.argsort(order))
        logits, features = (torch.cat(parts)[rows] for parts in zip(*forwards, strict=True))
        outputs = as_outputs(logits, False, features if features.numel() else None)
        outputs.arrival, outputs.batch_size = order, len(forwards[0].logits)
        described = describe_adapter(adapter, self._settings, self.n_classes, self._protocol)
        outputs.origin = replace(self.origin, adapter=described)
        return outputs


def _as_logits(model: nn.Module, arguments: tuple[Any, ...], output: Any) -> Tensor:
    return logits_of(find_logits(output, len(arguments[0])))


def _spoiled(logits: Tensor) -> Any:
    """A class may be masked with −inf, but not every class."""
    return ~logits.amax(dim=1).isfinite().numpy()


@contextmanager
def _explaining_misfit(inputs: Tensor) -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"The model failed on a batch of shape {tuple(inputs.shape)} ({explain(error)}). The first dimension "
            "must count the inputs: use x[None] for one, and torch.stack for a list."
        ) from error


def _on_cpu(forward: Forward) -> Forward:
    return Forward(forward.logits.cpu(), forward.features.cpu())
