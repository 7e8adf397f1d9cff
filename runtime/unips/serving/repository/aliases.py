"""Serving a stem's models under another name too. That is how `unips` leads to the newest of its versions.

Triton gives all the versions of a model one config, and an ensemble's config names its steps. So each version of the
weights has models of its own, such as `unips.v2_bridge`, and an alias is ensembles whose steps are those.
"""

import re
import tempfile
from pathlib import Path

from unips.serving.names import PUBLIC_ROLES, model_name, split_name, split_stem
from unips.serving.repository.configs import only_version
from unips.serving.repository.layout import CONFIG, ENSEMBLES
from unips.storage.ownership import SIGNATURE, is_our_model

_TILES = """platform: "ensemble"
max_batch_size: 0
input [ {{ name: "REQUEST" data_type: TYPE_UINT8 dims: [-1] }} ]
output [ {{ name: "REPLY" data_type: TYPE_UINT8 dims: [-1] }} ]
ensemble_scheduling {{
  step [
    {{
      model_name: "{}"
      model_version: -1
      input_map {{ key: "REQUEST" value: "REQUEST" }}
      output_map {{ key: "REPLY" value: "REPLY" }}
    }}
  ]
}}
"""


def alias_version(stem: str) -> int:
    """The version that Triton gives an alias of this stem."""
    return split_stem(stem)[1] or 1


def _config(repository: Path, name: str, role: str, stem: str) -> str:
    if role in ENSEMBLES:
        original = (repository / model_name(role, stem) / CONFIG).read_text()
        steps = re.sub(r"(?m)^(#|name:|version_policy ).*\n", "", original)
    else:
        steps = _TILES.format(model_name(role, stem))
    own = model_name(role, name)
    return f'{SIGNATURE.format(own)}name: "{own}"\n{steps}{only_version(alias_version(stem))}'


def write_alias(repository: Path, name: str, stem: str) -> None:
    """Make `name` lead to `stem`. A running Triton sees each model's steps and version change in one rename."""
    with tempfile.TemporaryDirectory(dir=repository.parent) as scratch:
        for role in PUBLIC_ROLES:
            model, config = repository / model_name(role, name), Path(scratch, CONFIG)
            (model / str(alias_version(stem))).mkdir(parents=True, exist_ok=True)
            (model / str(alias_version(stem)) / ".keep").touch()
            config.write_text(_config(repository, name, role, stem))
            config.replace(model / CONFIG)


def stored_aliases(repository: Path) -> dict[str, str]:
    """The stem that each of a repository's aliases leads to."""
    found = {}
    for config in sorted(repository.glob(f"*/{CONFIG}")):
        name = config.parent.name
        if is_our_model(config.parent) and not split_name(name)[1]:
            first_step = re.search(r'model_name: "(.*)_prepare"', config.read_text())
            if first_step and first_step[1] != name:
                found[name] = first_step[1]
    return found
