"""Users' Python files."""

import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from nps2.errors import InputError
from nps2.files import read_text


def split(name: str) -> tuple[str, str]:
    """`file.py:choice` as the file and the choice, which may be empty."""
    found = re.fullmatch(r"(.+\.py|[\w.]+)(?::(.*))?", name, re.IGNORECASE)
    return (found[1], found[2] or "") if found else (name, "")


def beside(name: str, directory: Path) -> str:
    """With its whole path if the file is in that folder, or else in the current one."""
    file, choice = split(name)
    found = next((path for path in (directory / file, Path(file)) if path.is_file()), None)
    return name if found is None else str(found.absolute()) + f":{choice}" * bool(choice)


def with_siblings(file: Path) -> list[Path]:
    """It, and what it imports from its own folder."""
    from modulefinder import ModuleFinder  # which an agent's start has no need of

    finder = ModuleFinder([str(file.parent)])
    with suppress(SyntaxError, ValueError, ImportError, OSError):  # running it will say so
        finder.run_script(str(file))
    found = (getattr(module, "__file__", None) for module in finder.modules.values())
    return sorted({file, *(Path(name) for name in found if name and name.endswith(".py"))})


@contextmanager
def function(name: str, usual: str) -> Iterator[Callable[..., Any]]:
    """The function of `file.py:name` or `module:name`. Whatever it raises becomes a message."""
    file, choice = split(name)
    try:
        with on_its_own(Path(file)):
            variables: dict[str, Any] = {"__file__": file}
            if file.lower().endswith(".py"):
                exec(compile(read_text(Path(file)), file, "exec"), variables)
            else:
                variables = vars(import_module(file))
            if not callable(found := variables.get(choice or usual)):
                raise InputError(f"{file} has no function called {choice or usual}.")
            yield found
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # the user's own code
        frames = traceback.extract_tb(error.__traceback__)
        line = "".join([f", line {f.lineno}" for f in frames if f.filename == file][-1:])
        raise InputError(f"{file}{line}: {type(error).__name__}: {error}") from None


@contextmanager
def on_its_own(path: Path) -> Iterator[None]:
    """With no arguments of ours, its folder to import from, and its output on standard error."""
    folder, before = str(path.resolve().parent), set(sys.modules)
    with ExitStack() as stack:
        own = {"argv": [str(path)], "path": [folder, *sys.path], "dont_write_bytecode": True}
        for name, value in own.items():
            stack.callback(setattr, sys, name, getattr(sys, name))
            setattr(sys, name, value)
        sys.stdout.flush()
        stack.callback(os.close, output := os.dup(1))
        stack.callback(os.dup2, output, 1)
        os.dup2(2, 1)
        stack.enter_context(redirect_stdout(sys.stderr))
        try:
            yield
        finally:
            for name in set(sys.modules) - before:  # another folder may have its own of that name
                if Path(getattr(sys.modules[name], "__file__", None) or "").parent == Path(folder):
                    del sys.modules[name]
