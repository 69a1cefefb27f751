"""Keeping compiled programs on disk, so that a later process need not compile them again."""

from __future__ import annotations

import os
from numbers import Real
from pathlib import Path

import jax

from jaxmatch.errors import InputError


def cache_compilations(folder: str | os.PathLike[str] | None = None, gigabytes: float = 2.0) -> Path:
    """Keep compiled programs on disk, so that a fit in a later notebook or script starts sooner.

    Call it once, before fitting. A program is reused only for the same model on data of the same shapes. The files are
    run as code, so let nobody else write in the folder. The folder is safe to delete.

    Args:
        folder: Where to keep the programs. The default is `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise
            `jaxmatch` in `XDG_CACHE_HOME` or `~/.cache`.
        gigabytes: The limit on the programs' total size. Beyond it, those used longest ago are deleted.

    Returns:
        The folder's path.

    Examples:
        The setting lasts until Python exits, so this example runs as a script of its own.

        >>> import subprocess, sys
        >>> script = "import jaxmatch as jm; print(jm.cache_compilations('compiled', gigabytes=0.5))"
        >>> subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        'compiled'
    """
    from jax.experimental.compilation_cache import compilation_cache

    if isinstance(gigabytes, bool) or not (isinstance(gigabytes, Real) and 1e-6 <= gigabytes < 1e6):
        raise InputError(f"gigabytes must be a positive number below a million, not {gigabytes!r}.")
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        path = Path(folder or jax.config.jax_compilation_cache_dir or Path(home, "jaxmatch")).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"no permission to write in {path}")
        _date_earlier_entries(path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Compiled programs cannot be kept ({error}). Choose another folder.") from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", int(1e9 * gigabytes))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX reads these options once, at its first compilation
    return path


def _date_earlier_entries(folder: Path) -> None:
    """Give a time of last use to programs that were kept without a limit. JAX cannot prune a folder that lacks one."""
    for entry in folder.glob("*-cache"):
        if not (used := entry.with_name(entry.name.removesuffix("-cache") + "-atime")).exists():
            used.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))
