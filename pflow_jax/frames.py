"""pandas is optional, so it is imported only when a data frame is asked for."""

from types import ModuleType


def pandas_module() -> ModuleType:
    try:
        import pandas
    except ModuleNotFoundError:
        raise ModuleNotFoundError("data frames need pandas: install it, or the extra [notebooks]") from None
    return pandas
