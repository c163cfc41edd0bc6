"""The doctor's lines. Each is printed at once, because the next check may end the process."""

import textwrap
from dataclasses import dataclass, field

# The columns of a line: its status, its subject, and its text from INDENT on.
STATUS_WIDTH = 6
SUBJECT_WIDTH = 15
INDENT = STATUS_WIDTH + SUBJECT_WIDTH + 1
LINE_WIDTH = 120


@dataclass
class Report:
    """Only the task that `speaks` prints. A quiet report has only failures and warnings."""

    speaks: bool
    quiet: bool
    failures: list[str] = field(default_factory=list)

    def _show(self, status: str, subject: str, text: str) -> None:
        if not self.speaks:
            return
        head = f"{status:<{STATUS_WIDTH}}{subject:<{SUBJECT_WIDTH}} "
        lines = textwrap.wrap(text, LINE_WIDTH - INDENT, break_long_words=False, break_on_hyphens=False)
        line_break = "\n" + " " * INDENT
        print(head + line_break.join(lines), flush=True)

    def ok(self, subject: str, text: str) -> None:
        if not self.quiet:
            self._show("ok", subject, text)

    def note(self, subject: str, text: str) -> None:
        """For what is absent or was not tried, and is no fault of its own."""
        if not self.quiet:
            self._show("-", subject, text)

    def warn(self, subject: str, text: str) -> None:
        self._show("warn", subject, text)

    def fail(self, subject: str, text: str) -> None:
        self.failures.append(subject)
        self._show("FAIL", subject, text)

    def conclude(self) -> int:
        """Print the verdict, and return the exit status."""
        if self.speaks and self.failures:
            print(f"\nFailed: {', '.join(self.failures)}. Mend the first, and run doctor again.", flush=True)
        elif self.speaks and not self.quiet:
            print("\nAll is well.", flush=True)
        return 1 if self.failures else 0
