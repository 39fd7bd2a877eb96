"""Settings that carry their unit and their reason, so that a result can record them."""

from __future__ import annotations

from dataclasses import field, fields
from typing import Any, TypeVar, cast

Value = TypeVar("Value")


def setting(value: Value, unit: str, reason: str) -> Value:
    """A field of a frozen dataclass of settings."""
    return cast(Value, field(default=value, metadata={"unit": unit, "reason": reason}))


def described(settings: Any) -> dict[str, dict[str, Any]]:
    """Each setting's value, unit and reason, by name."""
    return {each.name: {"value": getattr(settings, each.name), **each.metadata} for each in fields(settings)}
