"""One compiled loop on several threads at once. None of them needs the GIL to begin or to end.

The calling thread offers a *job* in each helper's *mailbox*, and does its own part. It then takes back the offers that
nobody has taken, so a helper that is asleep or has no core holds nothing up.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.codegen import raw
from multiply.codegen.emit import I64, Emitter, Value
from multiply.runtime import items as loop_items
from shared.base import numba_internals
from shared.base.arrays import Array
from shared.base.jit import callee, inner, jit, jit_as

# The entries of a mailbox. A job is the address of a C function of its arguments' address and a thread's number.
STATE, _JOB, _ARGUMENTS, THREAD, _HAS_FAILED, ENTRIES = range(6)
IDLE, EXPECTED, _OFFERED, _TAKEN = range(4)  # states. A helper does not go to sleep while a job is expected
IN_PYTHON = 0  # in place of a job
FINISHED, PAUSED, FAILED = range(3)

Loop = Callable[[Array, int, tuple[Any, ...]], int]


@jit
def offer(mailboxes: Array, job: int, arguments: int) -> None:
    """Offers a job to the helpers whose mailboxes have these addresses. They are threads 1, 2 and so on."""
    for n, address in enumerate(mailboxes):
        mailbox = raw.at(address, ENTRIES, mailboxes)
        mailbox[_JOB], mailbox[_ARGUMENTS], mailbox[THREAD], mailbox[_HAS_FAILED] = job, arguments, n + 1, False
        raw.compare_and_swap(address, EXPECTED, _OFFERED)


@inner
def _withdraw(mailbox: int) -> bool:
    """Take back an offer, or else wait until its job has ended. Returns whether it was taken back."""
    if raw.compare_and_swap(mailbox, _OFFERED, EXPECTED):
        return True
    while raw.load_shared(mailbox) == _TAKEN:
        raw.give_way()
    return False


@jit
def withdraw_all(mailboxes: Array) -> None:
    for mailbox in mailboxes:
        _withdraw(mailbox)


@jit
def serve(mailbox: Array, patience: int) -> bool:
    """Do the jobs that come, until none has for so many nanoseconds, or until one is to be done in Python.

    Returns whether there is one of those. The next call says that it has ended.
    """
    state, idle_since = raw.address(mailbox, STATE), raw.nanoseconds()
    raw.compare_and_swap(state, _TAKEN, EXPECTED)
    while raw.load_shared(state) != IDLE or raw.nanoseconds() < idle_since + patience:
        if raw.load_shared(state) == _OFFERED and raw.compare_and_swap(state, _OFFERED, _TAKEN):
            if mailbox[_JOB] == IN_PYTHON:
                return True
            mailbox[_HAS_FAILED] = raw.call(mailbox[_JOB], (mailbox[_ARGUMENTS], mailbox[THREAD]))
            raw.compare_and_swap(state, _TAKEN, EXPECTED)
            idle_since = raw.nanoseconds()
        raw.give_way()
    return False


@callee
def _fork_and_join(mailboxes: Array, items: Array, allowance: int, job: int, arguments: int) -> int:
    loop_items.resume(items, allowance)
    offer(mailboxes, job, arguments)
    failures = raw.call(job, (arguments, 0))
    for n, mailbox in enumerate(mailboxes):
        if _withdraw(mailbox) and loop_items.has_batch(items, n + 1):  # from before a pause
            failures += raw.call(job, (arguments, n + 1))
        failures += raw.at(mailbox, ENTRIES, mailboxes)[_HAS_FAILED]
    if failures:
        return FAILED
    return PAUSED if loop_items.any_left(items) else FINISHED


def _job_of(function: Callable[..., None]) -> Any:
    """An intrinsic that gives the job for a tuple of arguments, and the address of those on the caller's stack."""

    @intrinsic
    def job(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
            where = Emitter(builder, 8).variable(values[0])
            entry = ir.Function(builder.module, ir.FunctionType(I64, [I64, I64]), builder.module.get_unique_name("job"))
            entry.linkage = "internal"
            body = ir.IRBuilder(entry.append_basic_block())
            loaded = body.load(body.inttoptr(entry.args[0], where.type))
            given = [entry.args[1], *(body.extract_value(loaded, n) for n in range(len(arguments)))]
            has_failed = numba_internals.call_within(context, body, function, (types.int64, *arguments), given)
            body.ret(body.zext(has_failed, I64))
            addresses = [builder.ptrtoint(pointer, I64) for pointer in (entry, where)]
            return context.make_tuple(builder, signature.return_type, addresses)

        return types.UniTuple(types.int64, 2)(arguments), generate

    return job


def threaded(function: Callable[..., None]) -> Loop:
    """Compile a function that every thread of a loop calls. `ranks.threads.run` runs it.

    Its first arguments are the thread's number and the table of `items`, from which it takes its work. It can fail only
    for want of memory.
    """
    job_for, part = _job_of(function), callee(function)

    def on_all_threads(mailboxes: Array, allowance: int, arguments: tuple[Any, ...]) -> int:
        job, address = job_for(arguments)
        return _fork_and_join(mailboxes, arguments[0], allowance, job, address)

    def in_turn(mailboxes: Array, allowance: int, arguments: tuple[Any, ...]) -> int:
        loop_items.resume(arguments[0], allowance)
        for thread in range(len(arguments[0])):
            part(thread, *arguments)
        return PAUSED if loop_items.any_left(arguments[0]) else FINISHED

    return jit_as(function, on_all_threads if numba_internals.IS_USABLE else in_turn)
