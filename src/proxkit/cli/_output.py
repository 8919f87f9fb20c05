"""Writing files whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from proxkit.cli._messages import Refusal


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, what could not or must not be written."""
    sources = [path for path in inputs if path is not None and path.exists()]
    seen = set()
    for path in filter(None, outputs):
        real = path.resolve()
        if real in seen:
            raise Refusal(f"{path} is named for two outputs")
        seen.add(real)
        if not real.parent.is_dir():
            raise Refusal(f"cannot write {path}: there is no folder {real.parent}")
        if path.exists() and not path.is_file():
            raise Refusal(f"cannot write {path}: it is a folder or a device, not a file")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise Refusal(f"{path} is an input, and is never overwritten; choose another name")
        if not all(os.access(part, os.W_OK) for part in (real.parent, real) if part.exists()):
            raise Refusal(f"cannot write {path}: Permission denied")


def write_files(contents: Mapping[Path, bytes | list[bytes]]) -> None:
    """Write every file, or its pieces, beside its place, and only then move them all in."""
    drafts: dict[Path, Path] = {}
    try:
        for path, data in contents.items():
            drafts[path] = path.resolve().with_name(f".proxkit-{secrets.token_hex(8)}.part")
            with drafts[path].open("xb") as file:
                if path.exists():
                    shutil.copymode(path, drafts[path])
                file.writelines([data] if isinstance(data, bytes) else data)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    except OSError as error:
        raise Refusal(f"cannot write {path}: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
