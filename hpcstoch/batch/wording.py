"""Numbers and errors as people say them."""

import traceback


def duration(seconds: float) -> str:
    for length, unit in ((365.25 * 86400, "years"), (86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def memory(size: float) -> str:
    scale, unit = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e6 else (1e3, "kB")
    return f"{size / scale:.3g} {unit}"


def failure_text(error: BaseException) -> str:
    """The traceback of a unit or a plan; only a message if it ran out of memory, which is no fault in the code."""
    return out_of_memory(error) if isinstance(error, MemoryError) else "".join(traceback.format_exception(error))


def out_of_memory(error: MemoryError) -> str:
    detail = f" ({error})" if str(error) else ""
    return f"out of memory{detail}; run fewer ranks on a node, ask for more memory, or make the job smaller"
