import tomllib
from typing import Any

from tbopt.problem.mistakes import Mistakes


def read_toml(text: str, mistakes: Mistakes) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mistakes.add("", str(error))
        mistakes.raise_any()
        raise
