"""What `troubleshoot` finds."""

import textwrap
from dataclasses import dataclass, fields

from ..analysis import Finding
from ..store import StoredRun, read_stream
from ._reading import describe, length


@dataclass(frozen=True)
class Diagnosis:
    """The result of `troubleshoot`. It prints as a table.

    Attributes
    ----------
    findings
        Every check, in the order made.
    """

    findings: tuple[Finding, ...]

    @property
    def causes(self) -> list[Finding]:
        """The faults, the costliest first. A low gain counts only if nothing else explains it."""
        faults = [finding for finding in self.findings if finding.verdict == "fault"]
        explained = [finding for finding in faults if finding.check != "gain"]
        return sorted(explained or faults, key=lambda finding: -finding.loss)

    @property
    def not_ruled_out(self) -> list[str]:
        """The checks whose verdict is "unknown"."""
        return [finding.check for finding in self.findings if finding.verdict == "unknown"]

    def __repr__(self) -> str:
        def wrapped(start: str, text: str) -> str:
            return textwrap.fill(
                text, 100, initial_indent=start, subsequent_indent=" " * len(start)
            )

        lines = [
            wrapped(f"{f.check:19}{f.verdict.replace('fault', 'FAULT'):9}", f.measured)
            for f in self.findings
        ]
        lines += [
            "",
            "Likely causes, the costliest first:" if self.causes else "No fault was found.",
        ]
        for rank, cause in enumerate(self.causes, 1):
            lines.append(
                wrapped(f"{rank}. ", f"{cause.check} (about {cause.loss:.0%}): {cause.cure}")
            )
        if unknown := self.not_ruled_out:
            lines.append(wrapped("Not ruled out: ", f"{', '.join(unknown)}."))
        return "\n".join(lines)


def diagnosis_in(run: StoredRun) -> Diagnosis | None:
    if describe(run).kind != "troubleshooting" or not length(run, "findings"):
        return None
    columns = read_stream(run, "findings", [field.name for field in fields(Finding)])
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return Diagnosis(tuple(Finding(*row) for row in rows))
