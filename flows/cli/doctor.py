"""``eacp doctor``."""

import textwrap

import typer

from flows.cli.command import FAILED, output, reporting

SUBJECT_WIDTH, MOST_WIDTH = 11, 80


def doctor() -> None:
    """Show versions, devices and services, for a bug report. The status is 1 if there is a problem."""
    with reporting(verbose=False):
        from tasks.doctor import examine

        n_problems, last_subject = 0, None
        for subject, text, is_problem in examine():
            lines = textwrap.fill(
                f"PROBLEM: {text}" if is_problem else text,
                min(output.width, MOST_WIDTH),
                initial_indent=("" if subject == last_subject else subject).ljust(SUBJECT_WIDTH),
                subsequent_indent=" " * SUBJECT_WIDTH,
                break_long_words=False,
                break_on_hyphens=False,
            )
            output.print(lines, style="red" if is_problem else None, soft_wrap=True)
            n_problems, last_subject = n_problems + is_problem, subject
        output.print(f"\nProblems: {n_problems}." if n_problems else "\nNo problem found.", style="bold")
        if n_problems:
            raise typer.Exit(FAILED)
