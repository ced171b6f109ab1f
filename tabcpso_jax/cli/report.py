"""`tabcpso report`: compare result folders, other people's runs and published figures."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..bench import entries, report
from . import shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    parser.add_argument("paths", nargs="+", metavar="PATH", help="a folder of `tabcpso bench --out`, or a CSV file")
    parser.add_argument("--reference", metavar="NAME", help="the algorithm to test against each other one")
    parser.add_argument(
        "--as-printed",
        action=argparse.BooleanOptionalAction,
        help="test the means as they are given, flagged ones too (only if all are published figures)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the report's files to this folder")
    parser.add_argument(
        "--format", action="append", choices=report.FORMATS, help="write only this kind; may be repeated (all)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Print the tables, and write the files that were asked for."""
    if arguments.format and not arguments.out:
        raise ValueError("--format needs --out DIR, the folder to write to.")
    found = entries.read(arguments.paths)
    tables = report.compare(found, arguments.reference, arguments.as_printed)
    print("\n\n".join(table.text() for table in tables))
    if arguments.out:
        report.write(arguments.out, found, tables, arguments.format or list(report.FORMATS))
    return shared.SOLVED
