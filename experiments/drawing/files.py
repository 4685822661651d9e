"""Pictures as files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from nps2.errors import InputError
from nps2.files import hand_over

FORMATS = (".svg", ".png", ".pdf")
# Names are text: not TeX, and still text in an SVG file.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "font.size": 8,
}


def check(file: Path) -> None:
    if file.suffix.lower() not in FORMATS:
        raise InputError(f"Can't draw to {file}: its name must end in {', '.join(FORMATS)}.")


def save(picture: Callable[[], Figure], file: Path) -> None:
    check(file)
    with rc_context(STYLE):
        try:
            picture().savefig(file, dpi=170)
        except OSError as error:
            raise InputError(f"Can't write {file}: {error.strerror}.") from None
    hand_over(file)
