"""Writes generated files, and replaces only those that kalmax wrote and nobody has changed."""

import hashlib
import os
import re
import uuid
from pathlib import Path

_STAMP = "/* Written by kalmax.export_c for {name}. Do not edit. Checksum: {digest} */\n"
_STAMPED = re.escape(_STAMP).replace(r"\{name\}", r"(\w+)").replace(r"\{digest\}", r"(\w+)")


def write_files(folder: Path, name: str, texts: dict[str, str]) -> list[Path]:
    """None is replaced until all have been checked, and written out beside their places."""
    paths = [folder / file for file in texts]
    for path in paths:
        check_replaceable(path, name)
    folder.mkdir(parents=True, exist_ok=True)
    partials = [folder / f".{uuid.uuid4().hex}.partial" for _ in paths]
    try:
        for partial, text in zip(partials, texts.values(), strict=True):
            stamp = _STAMP.format(name=name, digest=_digest(text))
            partial.write_bytes((stamp + text).encode("ascii"))
        for partial, path in zip(partials, paths, strict=True):
            os.replace(partial, path)
    finally:
        for partial in partials:
            partial.unlink(missing_ok=True)
    return paths


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def check_replaceable(path: Path, name: str) -> None:
    if not os.path.lexists(path):
        return
    regular = path.is_file() and not path.is_symlink()
    text = path.read_text("latin-1") if regular else ""  # Any line ending is read as a newline.
    if not (stamp := re.match(_STAMPED, text)):
        reason = "kalmax did not write it"
    elif stamp[1] != name:
        reason = f"it belongs to the export named {stamp[1]}"
    elif stamp[2] != _digest(text[stamp.end() :]):
        reason = "it has been edited since kalmax wrote it"
    else:
        return
    raise FileExistsError(
        f"export_c will not replace {path}, because {reason}. Nothing was written. Move it away, or "
        "choose another folder or name."
    )
