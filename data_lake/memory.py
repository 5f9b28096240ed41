"""Running out of memory, which each library reports in its own way, and which is never a file's fault."""

import errno
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from flexclear.data_lake.errors import FlexclearError

# DuckDB's class is known by its name, so that this module loads nothing. The texts are those of C++, of the loader, of
# Python's threads and of the decompressors.
_NAME = "OutOfMemoryException"
_TEXT = re.compile(
    r"std::bad_alloc|failed to map segment|can't start new thread|Failed to launch worker thread"
    r"|Allocation error : not enough memory|[Cc]annot allocate memory"
)
LARGER_MACHINE = "use a machine with more"
SPLIT_IT = "split the file into several, such as one for each month"


class OutOfMemoryError(FlexclearError, MemoryError):
    """With the file that was being read or written, if there was one."""

    def __init__(self, file: str | None = None, remedy: str = "") -> None:
        super().__init__(file, remedy)
        self.file, self.remedy = file, remedy

    def __str__(self) -> str:
        cause = f"{self.file}: there was not enough memory for this file." if self.file else "The memory ran out."
        remedy = self.remedy or "ask for less at once: a shorter span or look-ahead, or fewer --workers"
        return f"{cause} Nothing that was stored is lost. Free some memory and try again, or {remedy}."


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _is_lack_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == _NAME:
        return True
    if isinstance(error, OSError) and error.errno:
        return error.errno == errno.ENOMEM
    # Only a library's own words count: other errors may quote a user's text.
    from_a_library = type(error) in (ImportError, OSError, RuntimeError) or type(error).__name__ == "ArrowException"
    return from_a_library and bool(_TEXT.search(str(error)))


def explained(error: Exception, file: str | None = None, remedy: str = "") -> Exception:
    """An OutOfMemoryError if that is the cause of an error, even of one that has blamed a file for it. Else itself."""
    causes = list(_causes(error))
    told = next((cause for cause in causes if isinstance(cause, OutOfMemoryError)), None)
    if told and (told.file or not (file or remedy)):
        return told
    return OutOfMemoryError(file, remedy) if any(map(_is_lack_of_memory, causes)) else error


def worth_a_traceback() -> bool:
    """Whether the error that is being handled has any other cause."""
    return not any(map(_is_lack_of_memory, _causes(sys.exception())))


@contextmanager
def needing_memory(file: str | None = None, remedy: str = "") -> Iterator[None]:
    """Raises what `explained` gives. `remedy` follows "or", as in "split the file"."""
    try:
        yield
    except Exception as error:
        if (told := explained(error, file, remedy)) is error:
            raise
        raise told from None
