"""The options of every command that reads an outside file."""

import argparse


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a file that leaves something open")
    group.add_argument("--unit", help="the swept column's unit, such as us")
    group.add_argument(
        "--columns", metavar="ROLES", help="each column's role, such as delay,signal,error,skip"
    )
    group.add_argument(
        "--decimal", choices=["point", "comma"], help="the decimal mark, if 1,234 is ambiguous"
    )
