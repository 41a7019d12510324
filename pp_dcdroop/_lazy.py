"""`cached_property` without the lock that, before Python 3.12, makes threads wait for each other."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T")

if TYPE_CHECKING:

    def lazy(function: Callable[[Any], T]) -> T: ...

elif sys.version_info >= (3, 12):
    lazy = cached_property
else:

    class lazy(cached_property):
        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
