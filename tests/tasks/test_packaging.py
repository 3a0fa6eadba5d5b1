"""What the files that deploy eacp must allow."""

import re
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


def test_flows_can_write_in_the_containers_working_folder():
    folder = re.findall(r"^WORKDIR (\S+)", (ROOT / "deployments/Dockerfile").read_text(), re.MULTILINE)[-1]
    volumes = yaml.safe_load((ROOT / "deployments/compose.yaml").read_text())["services"]["eacp"]["volumes"]
    assert [each.rpartition(":")[2] for each in volumes if f":{folder}" in each] == [folder]


def test_the_ray_extra_admits_no_ray_without_its_authentication_error():
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["ray"]
    (ray,) = (each for each in map(Requirement, extra) if each.name == "ray")
    assert [version in ray.specifier for version in ("2.51.1", "2.52.0")] == [False, True]
