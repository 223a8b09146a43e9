"""The parts of an fsspec URL, and the filesystem that it names.

A URL can be a chain of links, such as `simplecache::s3://bucket/data` or `zip://data::a.zip`.
The last link is the store, and each of the others wraps the one after it.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

FileSystem: TypeAlias = Any  # An fsspec.AbstractFileSystem. fsspec has no type annotations.
StorageOptions = Mapping[str, Any]

_PROTOCOL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)(://|::)")
_CACHES = re.compile(r"((simplecache|filecache|blockcache|cached)(://)?::)*")
# fsspec cuts a URL at every "::", so one within a name is hidden behind a character of no path.
_HIDDEN_COLONS = "\0"


def is_url(path: str) -> bool:
    return ":" in path and bool(_PROTOCOL.match(path))


@dataclass(frozen=True)
class Url:
    """A URL cut around its path. The three parts join to give it back."""

    caches: str  # Such as "simplecache::".
    main: str  # The link that holds the path.
    ending: str  # A web address's query, or the links after an archive's.

    @classmethod
    def parse(cls, text: str) -> "Url":
        found = _CACHES.match(text)
        caches = found[0] if found else ""
        rest = text.removeprefix(caches)
        end = len(rest)
        if _protocol(rest) in ("http", "https"):
            end = len(re.split("[?#]", rest)[0])
        elif "::" in rest and _wraps_another(_protocol(rest)):
            end = rest.index("::")
        return cls(caches, rest[:end], rest[end:])

    @property
    def is_web(self) -> bool:
        return _protocol(self.main) in ("http", "https")

    @property
    def is_chain(self) -> bool:
        return bool(self.caches) or self.ending.startswith("::")

    @property
    def query(self) -> str:
        return self.ending if self.is_web else ""

    def child(self, name: str) -> str:
        folder = self.main if self.main.endswith("://") else self.main.rstrip("/") + "/"
        return f"{self.caches}{folder}{name}{self.ending}"

    def filesystem(self, options: StorageOptions) -> tuple[FileSystem, str]:
        """Return the filesystem behind any cache, which remembers no listing, and the path."""
        filesystem, path = self._connect("", options)
        filesystem.dircache.clear()
        return filesystem, path

    def cached_filesystem(self, options: StorageOptions, version: str) -> FileSystem:
        """Return the cache, with a folder for this version of the file so that none is stale."""
        usual = self._connect(self.caches, options)[0].storage[-1]
        own = {"cache_storage": f"{usual}/{version}", "skip_instance_cache": True}
        return self._connect(self.caches, options, own)[0]

    def respeller(self, path: str) -> Callable[[str], str]:
        """Return a function from paths in this filesystem to URLs, given this URL's own path.

        A filesystem may drop or move the start of a URL: `abfss://box@account/a/b` has the path
        `box/a/b`. So the names with which both end are cut off, and the two starts are swapped.
        """
        found = _PROTOCOL.match(self.main)
        protocol = found[0] if found else ""
        address = self.main.removeprefix(protocol)
        spelled, own = address.rstrip("/").split("/"), path.rstrip("/").split("/")
        while spelled and own and spelled[-1] == own[-1]:
            del spelled[-1], own[-1]
        start = self.caches + protocol + "".join(f"{name}/" for name in spelled)
        dropped = "".join(f"{name}/" for name in own)
        return lambda other: start + f"{other}/".removeprefix(dropped)[:-1] + self.ending

    def _connect(
        self, caches: str, options: StorageOptions, of_cache: StorageOptions | None = None
    ) -> tuple[FileSystem, str]:
        import fsspec

        wrapped = "" if self.is_web else self.ending
        protocols = [_protocol(link) for link in (self.main, *wrapped.split("::")[1:])]
        cache_protocols = [link.removesuffix("://") for link in self.caches.split("::")[:-1]]
        routed = _routed(options, [*cache_protocols, *protocols])
        if caches:
            routed[cache_protocols[0]] |= of_cache or {}
        else:
            routed = {protocol: routed[protocol] for protocol in protocols}
        text = caches + self.main.replace("::", _HIDDEN_COLONS) + wrapped
        filesystem, path = fsspec.core.url_to_fs(text, **routed)
        return filesystem, path.replace(_HIDDEN_COLONS, "::")


def _protocol(link: str) -> str:
    found = _PROTOCOL.match(link)
    return found[1] if found else "file"


def _routed(options: StorageOptions, protocols: list[str]) -> dict[str, dict[str, Any]]:
    """Give each option to its link: the one it is filed under or that takes it, else the store."""
    import fsspec

    routed: dict[str, dict[str, Any]] = {protocol: {} for protocol in protocols}
    # A remembered listing would hide the files that arrived since the last job. Filesystems of
    # the other kind are made anew for each thread, and some of them refuse the option.
    if fsspec.get_filesystem_class(protocols[-1]).async_impl:
        routed[protocols[-1]]["use_listings_cache"] = False
    for name, value in options.items():
        if name in routed and isinstance(value, Mapping):
            routed[name] |= value
        else:
            takers = (wrapper for wrapper in protocols[:-1] if name in _option_names(wrapper))
            routed[next(takers, protocols[-1])][name] = value
    return routed


def _wraps_another(protocol: str) -> bool:
    try:
        return bool({"fo", "target_protocol"} & _option_names(protocol))
    except (ImportError, ValueError):  # Opening the URL will say what is wrong with it.
        return False


@cache
def _option_names(protocol: str) -> frozenset[str]:
    import fsspec

    classes = fsspec.get_filesystem_class(protocol).__mro__
    return frozenset(name for c in classes for name in inspect.signature(c.__init__).parameters)
