#!/usr/bin/env python3
"""Fails if sibling modules of one of the given crates import each other in a circle.

A module and its own submodules may use each other. Tests do not count.
"""

import graphlib
import pathlib
import re
import sys
from collections.abc import Iterator

Path = tuple[str, ...]


def expand(tree: str) -> Iterator[Path]:
    """Each path of a `use` tree."""
    prefix, brace, inner = tree.strip().partition("{")
    if not brace:
        yield tuple(prefix.split(" as ")[0].split("::"))
        return
    depth, start = 0, 0
    for index, char in enumerate(inner):
        if depth == 0 and char in ",}":
            if inner[start:index].strip():
                yield from expand(prefix + inner[start:index].strip())
            start = index + 1
        depth += (char == "{") - (char == "}")


def read_modules(crate: str) -> dict[Path, str]:
    source, modules = pathlib.Path(crate, "src"), {}
    for file in source.rglob("*.rs"):
        path = tuple(part for part in file.relative_to(source).with_suffix("").parts if part not in ("lib", "mod"))
        if "tests" not in path:
            modules[path] = re.sub(r"//.*", "", file.read_text()).split("#[cfg(test)]\nmod tests {")[0]
    return modules


def paths_used(module: Path, text: str, modules: dict[Path, str]) -> Iterator[Path]:
    """From the crate's root."""
    trees = re.findall(r"\buse ([^;]+);", text) + re.findall(r"\b(?:crate|super)(?:::\w+)+", text)
    for path in (path for tree in trees for path in expand(tree)):
        if path[0] == "crate":
            yield path[1:]
        elif path[0] == "super":
            yield module[: len(module) - path.count("super")] + path[path.count("super") :]
        elif path[0] == "self" or module + path[:1] in modules:
            yield module + path[path.count("self") :]


def sibling_imports(modules: dict[Path, str]) -> dict[str, set[str]]:
    exported = {path[-1]: path for path in paths_used((), modules[()], modules) if path}
    imports: dict[str, set[str]] = {}
    for module, text in modules.items():
        for path in filter(None, paths_used(module, text, modules)):
            target = path if path[:1] in modules else exported.get(path[0], path)
            fork = next((at for at, (own, other) in enumerate(zip(module, target, strict=False)) if own != other), None)
            if fork is not None and target[: fork + 1] in modules:
                imports.setdefault("::".join(module[: fork + 1]), set()).add("::".join(target[: fork + 1]))
    return imports


def main() -> None:
    for crate in sys.argv[1:]:
        try:
            graphlib.TopologicalSorter(sibling_imports(read_modules(crate))).prepare()
        except graphlib.CycleError as error:
            sys.exit(f"{crate}: these modules import each other: {' -> '.join(reversed(error.args[1]))}")


if __name__ == "__main__":
    main()
