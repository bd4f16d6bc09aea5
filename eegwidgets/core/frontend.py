"""Whether a person is watching this code run in a notebook."""

import sys
from typing import Literal


def frontend() -> Literal["notebook", "batch", "none"]:
    """A live notebook; one run by papermill, nbval or nbconvert; or no notebook at all."""
    ipython = sys.modules.get("IPython")
    kernel = getattr(ipython and ipython.get_ipython(), "kernel", None)
    if kernel is None:
        return "none"
    # Programs that run notebooks tell the kernel that nobody can answer input().
    return (
        "notebook" if kernel.get_parent().get("content", {}).get("allow_stdin", True) else "batch"
    )
