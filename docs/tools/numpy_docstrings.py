"""A Griffe extension that shows NumPy-style docstrings in the site as Sphinx would."""

import re
from itertools import groupby

import griffe

_ROLE = re.compile(r":(?:meth|func|class):`([\w.]+)`")
_SEE_ALSO = re.compile(r"(?<=See Also\n--------\n).*?(?=\n\n|\Z)", re.DOTALL)


def _link(name: str) -> str:
    target = name if name.startswith("svgeo.") else f"svgeo._accessor.SvnefAccessor.{name}"
    return f"[`{name}`][{target}]"


def _see_also(section: re.Match) -> str:
    entries = (line.split(" : ", 1) for line in re.sub(r"\n +", " ", section[0]).splitlines())
    return "\n".join(
        f"- {', '.join(map(_link, names.split(', ')))}: {text}" for names, text in entries
    )


def _joined(entries: list, text: str) -> list:
    """Give ``a, b : type`` once and as it is written. Griffe repeats it, and drops its quotes."""
    joined = []
    for _, group in groupby(entries, lambda entry: entry.description):
        first, *others = group
        first.name = ", ".join(entry.name for entry in (first, *others))
        typed = re.search(rf"^{re.escape(first.name)} : (.+)", text, re.MULTILINE)
        first.annotation = typed[1] if typed else None
        first.value = None  # The signature and the description give the default.
        joined.append(first)
    return joined


class NumpyDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_) -> None:
        docstring = obj.docstring
        if docstring is None:
            return
        text = docstring.value = _ROLE.sub(lambda role: _link(role[1]), docstring.value)
        if ">>>" not in text:  # Every public docstring with sections has an example.
            return
        docstring.value = _SEE_ALSO.sub(_see_also, text)
        # A method's **options are documented by name, though its signature does not list them.
        docstring.parsed = docstring.parse(
            "numpy", warn_unknown_params=False, warn_missing_types=False
        )
        for section in docstring.parsed:
            if section.kind.value in ("parameters", "attributes"):
                section.value = _joined(section.value, text)
