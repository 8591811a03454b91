"""Checks the name of an export, which becomes a file name, a CMake target and the prefix of C identifiers."""

import re
from collections.abc import Iterable

from kb_deepc.errors import SettingError, brief

_MAX_LENGTH = 40
_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await co_return co_yield compl
concept const const_cast consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum
explicit export extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq nullptr
operator or or_eq private protected public register reinterpret_cast requires restrict return short signed sizeof static
static_assert static_cast struct switch template this thread_local throw true try typedef typeid typename typeof union
unsigned using virtual void volatile while xor xor_eq"""
# The folder is on the include path, so NAME.h would hide one of these.
_HEADERS = """
alloca arduino assert complex ctype dirent dlfcn endian errno fcntl features fenv ieeefp inttypes iso646 libintl limits
locale malloc math memory newlib poll pthread reent sched semaphore setjmp signal stdalign stdarg stdatomic stdbit
stdbool stddef stdint stdio stdlib stdnoreturn string strings syscall termios tgmath threads time uchar unistd wchar
wctype"""
# The standard headers and POSIX define NAME_t for these.
_TYPES = """
blkcnt blksize caddr clock clockid daddr dev div errno fpos fsblkcnt fsfilcnt fsid gid id ino intmax intptr key ldiv
lldiv loff max_align mbstate mode nlink off pid ptrdiff quad rsize sig sig_atomic siginfo sigset sigval size socklen
ssize stack suseconds timer uid uintmax uintptr useconds va_list wctrans wint"""
_TARGETS = "all clean edit_cache help install m main package package_source preinstall rebuild_cache test"
_TAKEN = {"a keyword of C or C++": _KEYWORDS, "the name of a system header": _HEADERS, "taken by CMake or C": _TARGETS}


def check_name(name: object) -> None:
    """Raise SettingError unless `name` is an identifier that the languages and their libraries leave free."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*", name) or len(name) > _MAX_LENGTH:
        raise SettingError(
            f"The name {brief(name)} does not suit C. Use up to {_MAX_LENGTH} ASCII letters, digits and single "
            "underscores between them, with a letter first, as in my_robot."
        )
    for reason, words in _TAKEN.items():
        if name.lower() in words.split():  # some file systems ignore case
            raise _taken(name, f"it is {reason}")
    if name in _TYPES.split() or re.fullmatch(r"u?int(_least|_fast)?\d+|char\d+|pthread_\w+", name):
        raise _taken(name, f"the C library defines {name}_t")


def check_collisions(name: str, header: str, sources: Iterable[str]) -> None:
    """Raise SettingError if `sources` use an identifier that `header` makes from the `name`."""
    ours = set(re.findall(rf"\b(?:{name}|{name.upper()})_\w+", re.sub("//.*", "", header)))
    if shared := sorted(ours & _global_identifiers("\n".join(sources))):
        raise _taken(name, f"the exported code already uses {shared[0]}")


def _global_identifiers(code: str) -> set[str]:
    """Return the functions, arrays and constants. A field or a local variable may share a name with a function."""
    return set(re.findall(r"\b[A-Z]\w+|\b\w+(?=\(|\[\d+\] =)", re.sub("//.*", "", code)))


def _taken(name: str, reason: str) -> SettingError:
    return SettingError(f"The name '{name}' cannot be used: {reason}. Choose another, such as {name}_mpc.")
