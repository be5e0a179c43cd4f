"""The symbols that an object file needs from elsewhere. It is 64-bit ELF or Mach-O, little-endian."""

import struct
from collections.abc import Iterator

_SHT_SYMTAB = 2
_LC_SYMTAB = 2
_N_UNDF_EXT = 1


def imported_symbols(code: bytes) -> list[tuple[str, str]]:
    """The name of each in the file, and its name in C."""
    if code.startswith(b"\x7fELF"):
        names = (_string(code, place) for place in _undefined_in_elf(code))
        # The loader makes that table itself.
        return [(name, name) for name in names if name not in ("", "_GLOBAL_OFFSET_TABLE_")]
    names = (_string(code, place) for place in _undefined_in_mach_o(code))
    return [(name, name.removeprefix("_")) for name in names]


def _string(code: bytes, place: int) -> str:
    return code[place : code.index(0, place)].decode()


def _undefined_in_elf(code: bytes) -> Iterator[int]:
    """Where the name of each undefined symbol starts."""
    start, count = struct.unpack_from("<40xQ12xH", code)
    sections = list(struct.iter_unpack("<4xI16xQQI20x", code[start : start + 64 * count]))
    for kind, offset, size, link in sections:
        if kind == _SHT_SYMTAB:
            strings = sections[link][1]
            symbols = struct.iter_unpack("<I2xH16x", code[offset : offset + size])
            yield from (strings + name for name, section in symbols if not section)


def _undefined_in_mach_o(code: bytes) -> Iterator[int]:
    """Where the name of each undefined symbol starts."""
    (commands,) = struct.unpack_from("<16xI", code)
    place = 32
    for _ in range(commands):
        kind, size = struct.unpack_from("<II", code, place)
        if kind == _LC_SYMTAB:
            offset, count, strings = struct.unpack_from("<8xIII", code, place)
            symbols = struct.iter_unpack("<IB11x", code[offset : offset + 16 * count])
            yield from (strings + name for name, flags in symbols if flags == _N_UNDF_EXT)
        place += size
