"""The declared options, as Typer takes them."""

import inspect
import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distsketch.commands.options import OPTIONS, Kind, Options
from distsketch.errors import UsageError

_TYPES = {Kind.TEXT: str, Kind.SIZE: str, Kind.WHOLE: int, Kind.NUMBER: float, Kind.SWITCH: bool}


def annotation(name: str, type_: Any = None) -> Any:
    """Describe an option or an argument to Typer. Whatever may be repeated is a list of texts."""
    option = OPTIONS[name]
    type_ = type_ or _TYPES.get(option.kind, list[str]) | None
    if option.flags:
        described = typer.Option(*option.flags, metavar=option.metavar or None, help=option.help)
        return Annotated[type_, described]
    return Annotated[type_, typer.Argument(metavar=option.metavar, help=option.help)]


def parameter(name: str, type_: Any = None, *, required: bool = False) -> inspect.Parameter:
    """Return an option as a parameter of a command's function."""
    default = inspect.Parameter.empty if required else getattr(Options, name) or None
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation(name, type_))


if TYPE_CHECKING:
    Scheduler = str | None
    Workers = int | None
    Storage = list[str] | None
else:
    Scheduler, Workers, Storage = map(annotation, ["scheduler", "workers", "storage_options"])
TableOrJson = Annotated[str, typer.Option("--format", metavar="NAME", help="table or json.")]


def storage_options(pairs: list[str] | None) -> dict[str, Any]:
    """Read NAME=VALUE pairs. true, false and JSON objects are read as such; the rest stay text."""
    options = {}
    for pair in pairs or []:
        name, equals, value = pair.partition("=")
        try:
            if not equals:
                raise ValueError
            is_json = value in ("true", "false") or value.startswith("{")
            options[name] = json.loads(value) if is_json else value
        except ValueError:  # The value may be a secret, so it is not quoted back.
            raise UsageError(
                "--storage-option takes NAME=VALUE, with text, true, false or JSON."
            ) from None
    return options


def wants_json(format_: str) -> bool:
    if format_ not in ("table", "json"):
        raise UsageError(f"--format must be table or json, not '{format_}'.")
    return format_ == "json"
