"""The Typer application, how a command joins it, and the declared options as Typer takes them."""

import inspect
import json
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from typer import Option
from typer.core import TyperCommand

from distsketch.cli.console import emit
from distsketch.commands.options import OPTIONS, OWN_DEFAULTS, OWN_HELP, Kind, Options
from distsketch.errors import UsageError, redact
from distsketch.notes import tell
from distsketch.version import VERSION

_Function = TypeVar("_Function", bound=Callable[..., Any])

TOP_EXAMPLE = "distsketch top data/babynames --key name --weight births"


def _epilog(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


app = typer.Typer(
    epilog=_epilog(TOP_EXAMPLE),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        emit(f"distsketch {VERSION}\n")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the keys that weigh most, and changed most, in Parquet, CSV or JSON Lines."""


class _Command(TyperCommand):
    """Tells the user when an option that takes one value is given twice: only the last counts."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for each in self.params:
            if each.param_type_name == "argument":  # Typer would add a type, such as <list[str]>.
                vars(each)["display_type_rich"] = lambda ctx: None
        super().format_options(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times > 1 and not option.multiple and not getattr(option, "is_flag", False):
                tell(f"{option.opts[0]} takes one value and was given {times}: the last is used.")
        urls = list(args)
        try:
            return super().parse_args(ctx, args)
        except typer.TyperException as error:  # It may quote an argument.
            error.message = redact(error.message, urls)
            raise


def command(name: str, *examples: str, **settings: Any) -> Callable[[_Function], _Function]:
    """Make a function a command. It imports its work only when it runs, so --help is quick."""
    return app.command(name, cls=_Command, epilog=_epilog(*examples), context_settings=settings)


_TYPES = {Kind.TEXT: str, Kind.SIZE: str, Kind.WHOLE: int, Kind.NUMBER: float, Kind.SWITCH: bool}


def annotation(name: str, type_: Any = None, command: str = "") -> Any:
    """Describe an option or an argument to Typer. Whatever may be repeated is a list of texts."""
    option = OPTIONS[name]
    help = OWN_HELP.get(command, {}).get(name, option.help)
    type_ = type_ or _TYPES.get(option.kind, list[str]) | None
    if option.flags:
        described = typer.Option(*option.flags, metavar=option.metavar or None, help=help)
        return Annotated[type_, described]
    return Annotated[type_, typer.Argument(metavar=option.metavar, help=help)]


def parameter(command: str, name: str, type_: Any = None, *, required: bool) -> inspect.Parameter:
    """Return an option as a parameter of a command's function."""
    default = OWN_DEFAULTS.get(command, {}).get(name, getattr(Options, name) or None)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if required else default,
        annotation=annotation(name, type_, command),
    )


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
