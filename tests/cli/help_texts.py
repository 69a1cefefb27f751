"""Reads the command lines that a command's help shows."""

import re
import shlex


def command_lines(text, heading):
    """Return the words after `jaxmatch` of each command in the paragraphs whose first line starts with `heading`."""
    paragraphs = re.findall(rf"^ *{re.escape(heading)}.*\n((?:.+\n)+)", text, flags=re.MULTILINE)
    commands = re.split(r"^ *jaxmatch ", "".join(paragraphs).replace("\\\n", ""), flags=re.MULTILINE)[1:]
    return [shlex.split(command) for command in commands]
