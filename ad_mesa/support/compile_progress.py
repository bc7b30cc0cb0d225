"""Estimate how long an entry will take to compile, and report that while it does.

The work is counted beforehand, in the bytecode instructions that the entry can reach. The speed of
this machine is measured on the functions that have been compiled so far.
"""

import bisect
import contextlib
import dis
import sys
import time
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType

from numba import types
from numba.core.dispatcher import Dispatcher

_WORK_PER_FUNCTION = 40  # in instructions: what even an empty function costs
_LINKING_SHARE = 0.6  # optimising all the linked code takes this share of the time to translate it
_FIRST_REPORT = 1.0  # seconds, after which the speed is known well enough
_WORTH_TELLING = 1.0  # seconds that are left
_SILENCE = 4.0  # seconds between reports
_PREFIXES = ("TO_BOOL", "EXTENDED_ARG")
_NO_WAY_ON = ("RETURN", "RAISE", "JUMP_FORWARD", "JUMP_BACKWARD")  # how such opcodes' names begin


def _reachable(function: FunctionType, flags: Mapping[str, bool]) -> list[dis.Instruction]:
    """A function's instructions, less those behind a test of a flag that rules them out."""
    code = [each for each in dis.get_instructions(function) if each.opname not in _PREFIXES]
    offsets = [each.offset for each in code]
    reached = set()
    waiting = [0]
    while waiting:
        index = waiting.pop()
        if index in reached or index == len(code):
            continue
        reached.add(index)
        name, target = code[index].opname, code[index].argval
        may_jump = code[index].opcode in dis.hasjrel
        may_go_on = not name.startswith(_NO_WAY_ON)
        if may_jump and name.startswith("POP_JUMP") and code[index - 2].argval == "features":
            may_jump = flags.get(code[index - 1].argval) == name.endswith("TRUE")
            may_go_on = not may_jump
        if may_go_on:
            waiting.append(index + 1)
        if may_jump:
            waiting.append(bisect.bisect_left(offsets, target))
    return [code[index] for index in sorted(reached)]


def _callees(code: list[dis.Instruction], scope: dict, classes: list[type]) -> Iterator[Dispatcher]:
    """The compiled functions that some instructions name, as globals or as methods of `classes`."""
    value = None
    for instruction in code:
        if instruction.opname == "LOAD_GLOBAL":
            value = scope.get(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            owners = [value] if isinstance(value, ModuleType) else classes
            found = (vars(each).get(instruction.argval) for each in owners)
            value = next((each for each in found if each is not None), None)
        else:
            value = None
        if isinstance(value, Dispatcher):
            yield value


def _is_compiled(function: Dispatcher, flags: Mapping[str, bool], classes: list[type]) -> bool:
    """Whether an earlier entry has compiled a function for these features and these classes."""
    for arguments in function.overloads:
        own = _classes_of(arguments)
        if flags_among(arguments) in ({}, flags) and set(own[1:]) <= set(classes):
            return True
    return False


def _classes_of(arguments: tuple[types.Type, ...]) -> list[type]:
    return [each.instance_class for each in arguments if isinstance(each, types.BaseNamedTuple)]


def flags_among(arguments: tuple[types.Type, ...]) -> dict[str, bool]:
    """The flags in the `features` of the first argument that has them. An empty one is false."""
    for argument in arguments:
        if isinstance(argument, types.BaseNamedTuple) and "features" in argument.fields:
            features = argument[argument.fields.index("features")]
            return dict(zip(features.fields, (len(flag) > 0 for flag in features), strict=True))
    return {}


class CompileProgress:
    """The progress of one entry. It prints to standard error, even if that is no terminal."""

    def __init__(self, entry: FunctionType, arguments: tuple[types.Type, ...]):
        self._part = entry.__module__.split(".")[:2][-1]
        flags, classes = flags_among(arguments), _classes_of(arguments)
        work: dict[FunctionType, float] = {}
        at_hand = set()
        waiting = [entry]
        while waiting:
            function = waiting.pop()
            if function in work:
                continue
            code = _reachable(function, flags)
            work[function] = _WORK_PER_FUNCTION + len(code)
            for callee in _callees(code, function.__globals__, classes):
                waiting.append(callee.py_func)
                if _is_compiled(callee, flags, classes):
                    at_hand.add(callee.py_func)
        self._work = {function: work[function] for function in work.keys() - at_hand}
        self._total = sum(self._work.values()) + _LINKING_SHARE * sum(work.values())
        self._done = self._work[entry] / 2
        self._began = time.monotonic()
        self._due = self._began + _FIRST_REPORT
        self._has_reported = False

    @contextlib.contextmanager
    def compiling(self, function: FunctionType) -> Iterator[None]:
        """Count half a function's work before those that it calls, and half after them."""
        half = self._work.pop(function, 0) / 2
        self._done += half
        yield
        self._done += half
        if time.monotonic() >= self._due:
            self._report()

    def _report(self) -> None:
        now = time.monotonic()
        share = self._done / self._total
        left = (now - self._began) * (1 - share) / share
        if left < _WORTH_TELLING:
            return
        line = f"Compiling the {self._part}, which is then kept on disk: about {left:.0f} s left."
        if self._has_reported:
            line = f"  {share:.0%} done, about {left:.0f} s left."
        print(line, file=sys.stderr, flush=True)
        self._has_reported = True
        self._due = now + _SILENCE
