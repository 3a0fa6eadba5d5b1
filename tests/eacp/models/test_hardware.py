import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cards import OLD_DRIVER, fit_cards
from torch import nn

import eacp
from eacp.inference.cached import runner
from eacp.models.hardware import Hardware, choose_hardware, take_over
from eacp.models.network import Network


def chosen(*arguments):
    hardware = choose_hardware(*arguments)
    return hardware.device, hardware.precision


@pytest.mark.parametrize(
    ("cards", "mps", "capabilities", "wanted"),
    [
        ([(8, 0)], True, {}, ("cuda", "bf16")),
        ([(7, 5)], False, {"avx512_bf16": True}, ("cuda", "fp32")),
        ([(6, 1), (8, 9)], False, {}, ("cuda:1", "bf16")),
        ([(6, 1)], False, {}, ("cpu", "fp32")),
        ([], True, {"bf16": True}, ("mps", "fp32")),
        ([], False, {"avx512_bf16": True}, ("cpu", "bf16")),
        ([], False, {"avx512_f": True, "avx512_bf16": False}, ("cpu", "fp32")),
    ],
)
def test_auto_follows_the_hardware(monkeypatch, cards, mps, capabilities, wanted):
    fit_cards(monkeypatch, *cards)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities, raising=False)
    assert chosen() == wanted


@pytest.mark.parametrize(("system", "precision"), [("darwin", "fp32"), ("linux", "bf16")])
def test_bf16_on_an_arm_cpu_is_not_chosen_on_a_mac(monkeypatch, system, precision):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"bf16": True}, raising=False)
    monkeypatch.setattr(sys, "platform", system)
    assert chosen("cpu") == ("cpu", precision)


def test_without_torch_the_same_hardware_is_chosen_and_announced():
    code = "import sys; from eacp.models.hardware import *; announce(it := choose_hardware(), 'auto'); print(it)"
    code += "; print('torch' in sys.modules)"
    found = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert found == [str(choose_hardware()), str(sys.platform != "linux" or torch.cuda.is_available())]


def test_an_absent_device_is_refused(monkeypatch):
    fit_cards(monkeypatch, (8, 0))
    with pytest.raises(eacp.InputError, match=r"no device 'cuda:99'\. Choose from auto, cuda:0, cpu"):
        choose_hardware("cuda:99")


def test_the_only_apple_gpu_has_one_name(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_hardware("mps:0") == choose_hardware("MPS")
    with pytest.raises(eacp.InputError, match="no device 'mps:1'"):
        choose_hardware("mps:1")


@pytest.mark.parametrize(
    ("cards", "options", "visible", "reason"),
    [
        ([], {"error": OLD_DRIVER}, "0", r"too old \(found version 11040\).*CUDA 13.0\. Update the driver"),
        ([], {"cuda": None}, None, "built without CUDA"),
        ([], {}, "", "CUDA_VISIBLE_DEVICES is ''"),
        ([], {}, None, "No CUDA GPUs are available. Check that nvidia-smi"),
        ([(6, 1)], {}, None, "no kernels for its sm_61, only for sm_75, sm_80"),
    ],
)
def test_an_idle_gpu_is_explained_unless_the_cpu_was_asked_for(monkeypatch, cards, options, visible, reason):
    fit_cards(monkeypatch, *cards, **options)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    with pytest.warns(eacp.EacpWarning, match=f"is not used: .*{reason}"):
        eacp.Predictor(nn.Linear(2, 2), "splitcp", device="auto")
    for name in ("cuda", "cuda:0"):
        with pytest.raises(eacp.InputError, match=f"Cannot use {name} .*{reason}"):
            eacp.Predictor(nn.Linear(2, 2), "splitcp", device=name)
    eacp.Predictor(nn.Linear(2, 2), "splitcp", device="cpu")


@pytest.mark.skipif(not hasattr(torch.cuda, "DEVICE_REQUIREMENT"), reason="an older torch checks major versions only")
@pytest.mark.parametrize("built", [["sm_50", "sm_60", "sm_86"], ["sm_75", "sm_80", "sm_90a", "sm_100", "sm_120"]])
def test_a_card_is_refused_just_where_torch_finds_no_kernels(monkeypatch, built):
    for card in (50, 52, 60, 61, 70, 75, 80, 86, 89, 90, 100, 103, 120, 121):
        fit_cards(monkeypatch, divmod(card, 10), built=built)
        with warnings.catch_warnings(record=True, action="always") as complaints:
            torch.cuda._check_capability()
        assert chosen()[0] == ("cpu" if complaints else "cuda")


def test_ptx_serves_later_cards(monkeypatch):
    fit_cards(monkeypatch, (7, 5), (12, 0), built=["sm_80", "compute_80"])
    assert chosen()[0] == "cuda:1"


def test_plain_cuda_is_the_card_that_the_caller_made_current(monkeypatch):
    fit_cards(monkeypatch, (8, 0), (7, 5))
    torch.cuda.set_device("cuda:1")
    assert (chosen("cuda"), chosen("cuda:0")) == (("cuda:1", "fp32"), ("cuda:0", "bf16"))


def test_a_network_runs_with_its_card_current_in_any_thread(monkeypatch):
    current, seen = fit_cards(monkeypatch, (8, 0), (8, 0)), []
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, *where, **how: tensor)
    network = Network(nn.Linear(2, 2), choose_hardware("cuda:1", "fp32"))
    network.model.register_forward_hook(lambda *_: seen.append(current.index))
    with ThreadPoolExecutor(1) as other:
        other.submit(network, torch.ones(1, 2)).result()
        seen.append(other.submit(lambda: current.index).result())
    assert seen == [1, 0]


def test_a_pass_makes_its_card_current_and_switches_tf32_off(
    monkeypatch, quick_eacp, model_name, make_photos, tmp_path
):
    current = fit_cards(monkeypatch, (8, 0), (8, 0))
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = True
    # The pass itself has to run on the CPU.
    monkeypatch.setattr(runner, "take_over", lambda hardware: take_over(Hardware("cuda:1", "fp32", 0)))
    flags = ["--model", model_name, "--device", "cpu", "--precision", "fp32", "--allow-chance"]
    done = quick_eacp("calibrate", make_photos(tmp_path / "photos", 20), *flags, "--out", tmp_path / "c.json")
    assert done.exit_code == 0, done.stderr
    assert "Running on cpu in fp32" in done.stderr
    assert (current.index, torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32) == (1, False, False)
