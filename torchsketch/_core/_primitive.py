"""Operations that an autograd engine treats as one step, with derivative rules of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol, TypeAlias

from torchsketch._core._backend import Backend
from torchsketch._core._dispatch import backend_of

#: Operands, outputs, tangents or cotangents. None stands for one that is absent or zero.
Arrays: TypeAlias = Sequence[Any]
#: The shape and dtype of each output.
Layouts: TypeAlias = Sequence[tuple[tuple[int, ...], Any]]


class NoSettings(NamedTuple):
    pass


class Context(NamedTuple):
    """What a primitive needs besides its operands, the same for every item of the batch."""

    #: Host arrays that define it wholly, for a traced program to hold. None if there are none.
    arrays: Arrays | None = ()
    #: A Python object that stands for it in this process. A traced program has none.
    live: Any = None


NO_SETTINGS, NO_CONTEXT = NoSettings(), Context()


class Call(NamedTuple):
    """One application of a primitive. `outputs` is empty before it has run."""

    operands: Arrays
    settings: Any
    context: Context
    outputs: Arrays = ()

    @property
    def backend(self) -> Backend:
        return backend_of(self.operands[0])

    def map(self, function: Callable[[Any], Any]) -> Call:
        """Return the call with a function applied to each operand that is present."""
        return self._replace(operands=[x if x is None else function(x) for x in self.operands])


PRIMITIVES: dict[str, Primitive] = {}


@dataclass(frozen=True)
class Primitive:
    """An operation on operands that all have the same batch shape.

    Exported programs store its name, the order of its operands and that of its settings. So none
    of them may change, and a new setting goes last, with a default.

    `forward` may read values and call kernels. `jvp` and `vjp` must be made of differentiable
    operations and other primitives.
    """

    name: str
    forward: Callable[[Call], Arrays]
    describe: Callable[[Call], Layouts]
    jvp: Callable[[Call, Arrays], Arrays]
    #: Takes the cotangents, and which operands need a gradient.
    vjp: Callable[[Call, Arrays, Sequence[bool]], Arrays]
    #: Replaces `vjp` when its result will not be differentiated.
    fused_vjp: Callable[[Call, Arrays, Sequence[bool]], Arrays] | None = None
    #: The named record of whole numbers that `Call.settings` is.
    settings: Callable[..., Any] = NoSettings
    #: How many trailing axes of the first operand belong to one item.
    item_axes: int = 2
    #: Whether, on CUDA, `forward` never waits for the host. It sees only shapes, some of which
    #: may be symbols.
    stays_on_device: Callable[[Call], bool] = lambda call: False
    #: With a `fused_vjp`: the number by which exported programs name that backward pass.
    number: int | None = None

    def __post_init__(self) -> None:
        PRIMITIVES[self.name] = self

    def __call__(
        self, operands: Arrays, settings: Any = NO_SETTINGS, context: Context = NO_CONTEXT
    ) -> Arrays:
        return backend_of(operands[0]).apply(self, Call(operands, settings, context))


class Step(Protocol):
    """What autograd records for a call on plain arguments."""

    #: The positions of the arguments that are Python numbers.
    numbers: Sequence[int]

    def run(self, arguments: Arrays) -> Arrays: ...

    def gradients(
        self, saved: Arrays, cotangents: Arrays, needs: tuple[bool, ...], is_final: bool
    ) -> Arrays:
        """`saved` holds the arguments and the outputs. Final gradients are not differentiated."""


def like_operand(position: int) -> Callable[[Call], Layouts]:
    """Describes a primitive whose one output has the shape and dtype of an operand."""
    return lambda call: [(tuple(call.operands[position].shape), call.operands[position].dtype)]


def refusing(message: str) -> Callable[..., NoReturn]:
    """Return the rule of a derivative that is not implemented."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(message)

    return refuse
