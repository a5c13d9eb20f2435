"""Changes that are undone whatever happens, and by one thread at a time.

A `with` block is not enough: Ctrl-C can land in its exit before any of that has run. So each
thread keeps a stack of what is still to be undone, and a block finishes what those in it left.
"""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import torch

Undo = Callable[[], object]
Options = ParamSpec("Options")
Result = TypeVar("Result")

# Random states and global hooks belong to the process, so even separate models must take turns.
_TURN = threading.RLock()
_THREAD = threading.local()


@contextmanager
def undoing() -> Iterator[Callable[[Undo], None]]:
    """Yields a function to call before each change, with an undo that can safely run twice."""
    pending: list[Undo] = vars(_THREAD).setdefault("pending", [])
    depth = len(pending)
    own = partial(_end_turn, not depth)
    try:
        pending.append(own)
        if not depth:
            _TURN.acquire()
        yield pending.append
    finally:
        failure: BaseException | None = None
        # If an outer block had to do it, this runs only when it is collected, and must do nothing.
        while own in pending[depth : depth + 1]:
            try:
                pending[-1]()
            except KeyboardInterrupt as error:
                failure = error
                continue
            except Exception as error:  # the rest must still be undone
                failure = failure or error
            pending.pop()
        if failure:
            raise failure


def _end_turn(outermost: bool) -> None:
    if outermost:
        with suppress(RuntimeError):  # it was never taken, or has been given up already
            _TURN.release()


def undoes_all(function: Callable[Options, Result]) -> Callable[Options, Result]:
    """For a public function that runs a user's model: nothing is left pending when it ends."""

    @wraps(function)
    def guarded(*arguments: Options.args, **options: Options.kwargs) -> Result:
        __tracebackhide__ = True
        with undoing() as later:
            later(partial(torch.set_grad_enabled, torch.is_grad_enabled()))
            later(partial(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled()))
            later(leaving_new_modes())
            try:
                return function(*arguments, **options)
            except KeyboardInterrupt as error:
                # A frame may hold a generator of torch's that puts a mode back when it is freed.
                traceback.clear_frames(error.__traceback__)
                raise

    return guarded


def leaving_new_modes() -> Undo:
    """An undo for each TorchFunctionMode entered from now on, which would go on watching."""
    return partial(_leave_modes, torch._C._len_torch_function_stack())


def _leave_modes(depth: int) -> None:
    while torch._C._len_torch_function_stack() > depth:
        torch._C._pop_torch_function_stack()
