"""Flags and TOML in, settings out, and settings back to TOML."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import tomli_w

from bids_isc.errors import BadUsage, Problems, flag, suggestion
from bids_isc.settings import OPTIONS, Settings
from bids_isc.settings.job_options import PREPROCESSED, JobSettings
from bids_isc.settings.option import Option
from bids_isc.settings.remedies import raise_with_remedies
from bids_isc.text import read_text
from bids_isc.version import FORMAT_VERSION

_MAX_CONFIG_BYTES = 2**20
_DEFAULTS_IF_CLEANED = {"confounds": "none", "smoothing": 0.0}
"""Series that another pipeline has cleaned are not regressed or smoothed again, unless the user asks."""


def load_settings(flags: Mapping[str, Any], *, bids_dir: Path, output_dir: Path, level: str, command: str) -> Settings:
    """Check the words given for each flag and the config file's values, and report all faults together."""
    problems = Problems()
    values: dict[str, Any] = {}
    if "config_file" in flags:
        config = Path(flags["config_file"]).expanduser().absolute()
        for key, value in _read_config(config):
            with problems.collect():
                name = _option_name(key, config)
                if name not in flags:
                    values[name] = _convert(name, value, f"{config}: {key}", config.parent)
    for name, value in flags.items():
        with problems.collect():
            values[name] = _convert(name, value, flag(name), Path.cwd())
    given = frozenset(values)
    if values.get("desc", PREPROCESSED) != PREPROCESSED or values.keys() & {"parcellation", "runs_file"}:
        values = _DEFAULTS_IF_CLEANED | values
    settings = Settings(bids_dir=bids_dir, output_dir=output_dir, level=level, command=command, given=given, **values)
    if not problems.errors:
        raise_with_remedies(list(settings.errors()), settings)
    problems.raise_any()
    # To select a joined condition is to select its parts.
    tasks = [part for task in settings.task_id for part in settings.joined.get(task, [task])]
    return replace(settings, task_id=tuple(dict.fromkeys(tasks)))


def _read_config(path: Path) -> Iterator[tuple[str, Any]]:
    """Yield the file's keys and values. Tables only group them."""
    try:
        content = tomllib.loads(read_text(path, _MAX_CONFIG_BYTES).replace("\u00a0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BadUsage(f'{path}: not valid TOML: {error}. Write lines like alpha = 0.05 or name = "main".') from error
    version = content.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise BadUsage(
            f"{path}: has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade bids-isc."
        )
    for key, value in content.items():
        yield from value.items() if isinstance(value, dict) else [(key, value)]


def _option_name(key: str, path: Path) -> str:
    name = key.strip().lstrip("-").casefold().replace("-", "_")
    if name not in OPTIONS:
        raise BadUsage(f"{path}: '{key}' is not an option. {suggestion(name, list(OPTIONS))}")
    return name


def _convert(name: str, value: Any, where: str, folder: Path) -> Any:
    option: Option = OPTIONS[name].metadata["option"]
    if option.parse is None:
        if not isinstance(value, bool):
            raise BadUsage(f"{where} must be true or false, not {value!r}.")
        return value
    words = value if isinstance(value, list) else [value]
    if option.nargs != "+" and len(words) != (option.nargs or 1):
        raise BadUsage(f"{where} takes {option.nargs or 1} value(s), not {len(words)}.")
    parsed = []
    for word in words:
        try:
            item = option.parse(str(word).strip())
        except ValueError as error:
            raise BadUsage(f"{where}: '{word}' {error}") from None
        parsed.append(folder / item if isinstance(item, Path) else item)
    return tuple(parsed) if option.nargs else parsed[0]


def plain_values(settings: Settings, names: Iterable[str] | None = None) -> dict[str, Any]:
    """Give settings as JSON and TOML hold them. By default, all that can change a result."""
    if names is None:
        about_the_job = {field.name for field in fields(JobSettings)}
        names = [name for name in OPTIONS if name not in about_the_job]
    return {name: _plain(getattr(settings, name)) for name in names}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def to_toml(settings: Settings) -> str:
    """Give a config file that runs the same analysis again."""
    values = {name: value for name, value in plain_values(settings).items() if value is not None and value != []}
    if "n_draws" not in settings.given:  # Naming the number would keep the tests from drawing on.
        del values["n_draws"]
    return "# Run again with --config-file.\n" + tomli_w.dumps({"format_version": FORMAT_VERSION} | values)
