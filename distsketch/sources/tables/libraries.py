"""Importing `deltalake` and PyIceberg, and translating storage options to and from them."""

import importlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from distsketch.errors import DistsketchError
from distsketch.storage.location import Location

# Each option of s3fs, with the names that deltalake and PyIceberg know it by, in lower case.
_S3_NAMES = {
    "key": ("aws_access_key_id", "access_key_id", "s3.access-key-id", "client.access-key-id"),
    "secret": (
        "aws_secret_access_key",
        "secret_access_key",
        "s3.secret-access-key",
        "client.secret-access-key",
    ),
    "token": ("aws_session_token", "session_token", "s3.session-token", "client.session-token"),
    "endpoint_url": ("aws_endpoint_url", "aws_endpoint", "endpoint_url", "endpoint", "s3.endpoint"),
    "region_name": ("aws_region", "region", "s3.region", "client.region"),
    "profile": ("aws_profile", "s3.profile-name", "client.profile-name"),
    "anon": ("aws_skip_signature", "skip_signature", "s3.anonymous"),
}
_S3_PROTOCOLS = ("s3://", "s3a://")


def library(module: str, extra: str, table: Location) -> ModuleType:
    """Import a module, or raise an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DistsketchError(
            f"{table} is a table in the {extra.title()} format, and reading it needs the package "
            f"{module.partition('.')[0]}. Install the extra: pip install '.[{extra}]'"
        ) from None


def is_instance(source: object, module: str, name: str) -> bool:
    """Test for a library's class without importing it: if it is not loaded, nothing is of it."""
    return isinstance(source, getattr(sys.modules.get(module), name, ()))


@contextmanager
def explained(kind: str, table: Location) -> Iterator[None]:
    """Turn whatever a library raises into an error that names the table."""
    try:
        yield
    except (DistsketchError, MemoryError):
        raise
    except Exception as error:  # Each library has exceptions of its own.
        cause = table.cause(RuntimeError(error))  # Its text names the file that is missing.
        raise DistsketchError(f"Cannot read the {kind} table {table}: {cause}.") from None


def options_for_fsspec(url: str, own: Mapping[str, str]) -> dict[str, Any]:
    """Translate the options that a table object was opened with. Only S3's are known."""
    if not url.startswith(_S3_PROTOCOLS):
        return {}
    given = {name.lower(): value for name, value in own.items()}
    options: dict[str, Any] = {
        option: given[name]
        for option, names in _S3_NAMES.items()
        for name in names
        if name in given
    }
    if "anon" in options:
        options["anon"] = str(options["anon"]).lower() == "true"
    if "region_name" in options:
        options["client_kwargs"] = {"region_name": options.pop("region_name")}
    return options


def options_for_delta(table: Location) -> dict[str, str]:
    """Translate fsspec's options, with those of its configuration. Azure's keep their names."""
    given = dict(table.filesystem()[0].storage_options)
    if not table.url.main.startswith(_S3_PROTOCOLS):
        return {name: value for name, value in given.items() if isinstance(value, str)}
    given |= given.get("client_kwargs") or {}
    options = {
        names[0]: str(given[name])
        for option, names in _S3_NAMES.items()
        for name in (option, names[0])
        if given.get(name) is not None
    }
    if "aws_skip_signature" in options:
        options["aws_skip_signature"] = options["aws_skip_signature"].lower()
    endpoint = options.get("aws_endpoint_url") or _environment(
        "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"
    )
    if endpoint:
        options["aws_endpoint_url"] = endpoint
        options["aws_allow_http"] = str(endpoint.startswith("http://")).lower()
        # s3fs assumes that region where none is set.
        options.setdefault(
            "aws_region", _environment("AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1"
        )
    return options


def _environment(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
