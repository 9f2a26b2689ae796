from tests.io.conftest import saved

__all__ = ["saved"]
