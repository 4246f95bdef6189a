"""What the two commands share: Hydra with clear errors, exit codes, signals, and forgiving input."""

import logging
import os
import re
import signal
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

import hydra
import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fourier_ocp.errors import ExtrapolationWarning, InputError
from fourier_ocp.files.atomic import write_error
from fourier_ocp.files.text import FRACTION, fraction_value, read_text
from fourier_ocp.settings import CONFIGS

log = logging.getLogger("fourier_ocp")

DIVERGED, BAD_INPUT, NOT_ACCURATE = 1, 2, 3
# Keys whose values are paths, in which 1/3 is a folder and a file.
PATH_KEYS = re.compile(r"(^|\.)(run|resume|warm_start|source|out|dir|subdir|export|report|experiment)$")


class JobFailed(Exception):
    """Ends a job whose cause has been printed. Unlike an exit, it lets a sweep go on."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


def fail(code: int) -> NoReturn:
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        raise JobFailed(code) from None
    sys.exit(code)


class Signalled(BaseException):
    def __init__(self, number: int) -> None:
        self.number = number


def _with_fractions(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _with_fractions(entry, str(name)) for name, entry in value.items()}
    if isinstance(value, list):
        return [_with_fractions(entry, key) for entry in value]
    number = fraction_value(value) if isinstance(value, str) and not PATH_KEYS.search(key) else None
    return value if number is None else number


def read_yaml(path: Path) -> Any:
    """A config file in any usual encoding, with values such as 1/3 as numbers."""
    try:
        return OmegaConf.create(_with_fractions(OmegaConf.to_container(OmegaConf.create(read_text(path)))))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not a valid config file: {' '.join(str(error).split())}") from error


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reader takes UTF-8 alone, and a byte-order mark silently disables `# @package`.

    The class keeps its parent's name, since Hydra's registry lets only the same name serve a scheme twice.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.exists():
            raise ConfigLoadError(f"Config not found : {path}")
        # Hydra also stops looking at the first other comment, or at a document marker.
        opening = re.match(r"(?:[ \t]*(?:#.*|---)?[ \t]*\n)*", read_text(path))
        header = self._get_header_dict("\n".join(re.findall(r"#\s*@package .*", opening[0] if opening else "")))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", read_yaml(path), header)


def normalise_override(argument: str) -> str:
    """Write fractions as decimals, and quote a path that Hydra's grammar would refuse."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-"):
        return argument
    if PATH_KEYS.search(key.lstrip("+~")) or key == "points" or (key == "data.points" and not value.startswith("[")):
        special = re.search(r"[^A-Za-z0-9_/:.,*?@%+$\\{}-]", value) and value[0] not in "'\""
        return f"{key}='{value.replace(chr(39), chr(92) + chr(39))}'" if special else argument
    pattern = rf"(?<![\w./]){FRACTION.pattern}(?![\w./])"
    return f"{key}={re.sub(pattern, lambda match: str(fraction_value(match[0]) or match[0]), value)}"


class Lines(logging.StreamHandler):
    """A full disk loses its lines, without a traceback for each. The command's own error says why."""

    def __init__(self, stream: TextIO, owns: bool = False) -> None:
        super().__init__(stream)
        self.owns = owns

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)

    def close(self) -> None:
        if self.owns:
            with suppress(OSError):
                self.stream.close()
        super().close()


@contextmanager
def log_to(handler: logging.Handler) -> Iterator[None]:
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.close()


@contextmanager
def terminal(speaks: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Progress goes to the standard output; warnings and errors, as one line each, to the standard error."""
    progress, problems = Lines(sys.stdout), Lines(sys.stderr)
    progress.addFilter(lambda record: speaks() and record.levelno < logging.WARNING)
    problems.addFilter(lambda record: record.levelno >= (logging.WARNING if speaks() else logging.ERROR))
    log.setLevel(logging.INFO)
    log.propagate, log.disabled = False, False
    with log_to(progress), log_to(problems), warnings.catch_warnings():
        warnings.simplefilter("default", ExtrapolationWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("Warning: %s", message)
        yield


def _describe(error: BaseException) -> str:
    """The cause of a config error, without Hydra's search paths and advice for developers."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) is not None and len(causes) < 10:
        causes.append(cause)
    if own := [cause for cause in causes if isinstance(cause, InputError)]:
        return str(own[0])
    first = str(error).strip().splitlines()[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"Unknown {group} {name!r}. Choose one of: {', '.join(error.options)}."
    for cause in causes:
        if isinstance(cause, OmegaConfBaseException) and cause.full_key:
            if isinstance(cause, KeyError | AttributeError):
                return f"Unknown key {cause.full_key}. See --help for the keys."
            return f"Bad value for {cause.full_key}: {str(cause).splitlines()[0]}."
    return f"Cannot read the settings: {first}"


def _raise_signalled(number: int, frame: Any) -> None:
    raise Signalled(number)


def run_app(config_name: str, task: Callable[[DictConfig], object]) -> None:
    """Run `task` under Hydra, and exit with the documented code."""
    # Hydra would otherwise catch every error, and exit with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = map(normalise_override, sys.argv[1:])
    token = uuid.uuid4().hex[:6]
    OmegaConf.register_new_resolver("unique", lambda: token, replace=True)
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _raise_signalled)
    try:
        hydra.main(str(CONFIGS), config_name, version_base="1.3")(task)()
    except JobFailed as failure:
        sys.exit(failure.code)
    except Signalled as signalled:
        sys.exit(128 + signalled.number)
    except (HydraException, OmegaConfBaseException, InputError) as error:
        print(f"Error: {_describe(error)}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        print(f"Error: {write_error(error.filename or 'a file', error)}", file=sys.stderr)
        sys.exit(BAD_INPUT)
