"""How every command that ends with a result saves it, prints it and exits."""

from typing import NoReturn

import typer

from fedvi.display import console, print_result
from fedvi.runs import RunFolder, SaveError
from fedvi.terminal import note
from fedvi_common.problems.spec import Json
from fedvi_server.result import Result
from fedvi_server.strict_json import strict_json


def deliver(
    result: Result, model: Json | None, folder: RunFolder | None, as_json: bool, hint: str = ""
) -> NoReturn:
    try:
        if folder:
            folder.save_result(result, model)
    except SaveError as error:
        raise SaveError(f"{error}; the result was printed, and earlier files are intact") from None
    finally:
        print_result(result, console(stderr=as_json))
        if as_json:
            print(strict_json(result.to_dict()), flush=True)
    if folder:
        note(f"Saved in {folder.path}{hint and '; '}{hint}.")
    raise typer.Exit(0 if result.status == "converged" else 1)
