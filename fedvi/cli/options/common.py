"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from fedvi_common.options import Option

Tls = Annotated[Path | None, Option("This site's folder from `fedvi certs`.", "KIT")]
Insecure = Annotated[bool, Option("Allow plain text beyond this machine's loopback.")]
AsJson = Annotated[bool, Option("Print JSON, and nothing else, on stdout.", flag="json")]
Out = Annotated[Path | None, Option("Save the run in this folder.", "DIR")]
MessageLogPath = Annotated[Path | None, Option("Log each message's size as a JSON line.", "FILE")]
Resume = Annotated[bool, Option("Continue the run in --out, with its saved options.")]
