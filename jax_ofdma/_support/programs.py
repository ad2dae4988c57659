"""Jitted functions whose compilation the command line can take over."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax


class Compiler(Protocol):
    """Runs programs in place of `jax.jit`."""

    def run(self, program: "Program", arguments: tuple[Any, ...]) -> Any:
        """The program's result."""

    def prepare(self, work: Callable[[], Any]) -> None:
        """See `prepare`."""


_compiler: contextvars.ContextVar[Compiler | None] = contextvars.ContextVar(
    "compiler", default=None
)


class Program:
    """`jax.jit(function)`, whose first `static` arguments are static.

    A compiler may know it by its name and arguments alone. So it must be a function of a module's
    top level, its static arguments must be picklable, and no other program may call it.
    """

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"
        if "<" in self.name:  # a lambda or a closure could share its name with another
            raise ValueError(f"{self.name} is not a function of a module's top level")
        self.static = static
        self._jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self.trace, self.lower = self._jitted.trace, self._jitted.lower

    def __call__(self, *arguments: Any) -> Any:
        compiler = _compiler.get()
        return self._jitted(*arguments) if compiler is None else compiler.run(self, arguments)


def program(static: int) -> Callable[[Callable[..., Any]], Program]:
    """`Program` as a decorator."""
    return functools.partial(Program, static=static)


def prepare(work: Callable[[], Any]) -> None:
    """Let a compiler start on all the programs that `work` calls, rather than one at a time.

    While `work` runs, programs return shapes in place of arrays. It may pass those on to other
    programs, but not compute with them. Without a compiler, `work` is not called.
    """
    if compiler := _compiler.get():
        compiler.prepare(work)


@contextlib.contextmanager
def compiled_by(compiler: Compiler) -> Iterator[None]:
    """Within the block, `compiler` runs every `Program`."""
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)
