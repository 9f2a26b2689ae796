"""Use a package that only some formats need."""

import contextlib
import importlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from pflow_jax.errors import InputError


@contextlib.contextmanager
def using(package: str, source: str, what: str, logger_name: str = "") -> Iterator[Any]:
    """Yield the module, with its logs and warnings silenced and its exceptions raised as `InputError`."""
    loggers = [logging.getLogger(name) for name in (package, logger_name) if name]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                module = importlib.import_module(package)
            except ImportError:
                raise InputError(source, f"reading {what} needs {package}: pip install {package}") from None
            yield module
    except InputError:
        raise
    except Exception as error:
        raise InputError(source, f"{package} cannot convert this: {type(error).__name__}: {error}") from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
