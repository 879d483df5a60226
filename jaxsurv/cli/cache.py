"""Keep compiled code between runs of the command line."""

import hashlib
import os
import platform
import warnings
from pathlib import Path


def _processor() -> str:
    """Describe the instruction set, which compiled code depends on."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.processor() + platform.node()
    return "".join(
        sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    )


def enable() -> None:
    """Use a private folder for this JAX and processor. If there can be none, just compile."""
    import jax
    import jaxlib

    if jax.config.values["jax_compilation_cache_dir"]:
        return
    key = f"{jax.__version__} {jaxlib.__version__} {platform.machine()} {_processor()}"
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsurv"
        folder = root / hashlib.sha256(key.encode()).hexdigest()[:16]
        for path in (root, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
            # Whoever can write here can run code in this process.
            if hasattr(os, "getuid") and (
                path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022
            ):
                return
    except (OSError, RuntimeError):
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
