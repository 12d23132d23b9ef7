"""Seeded random values, as DataFusion SQL expressions."""

import hashlib
from dataclasses import dataclass


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def numbers(stop: int, start: int = 0) -> str:
    """A subquery whose column `i` counts from `start` up to `stop`."""
    return f"(SELECT value AS i FROM range({start}, {stop}))"


@dataclass(frozen=True)
class Random:
    """Each value is a function of the seed, the name of a `stream` and an integer `of`."""

    seed: int

    def bits(self, of: str, stream: str) -> str:
        """Multiply-xorshift mixing; DataFusion's integer arithmetic wraps."""
        digest = hashlib.sha256(f"{self.seed}/{stream}".encode()).digest()
        offset = int.from_bytes(digest[:6], "big")
        spread = f"((({of}) + {offset}) * 6364136223846793005)"
        return f"(({spread} ^ (({spread} >> 32) & 4294967295)) * 2685821657736338717)"

    def below(self, limit: int, of: str, stream: str) -> str:
        return f"((({self.bits(of, stream)} >> 20) & {2**44 - 1}) % {max(limit, 1)})"

    def token(self, of: str, stream: str) -> str:
        """Up to 16 hexadecimal digits, different for every `of`."""
        return f"to_hex({self.bits(of, stream)})"

    def category(self, count: int, of: str, stream: str) -> str:
        return f"('{stream} ' || {self.below(count, of, stream)})"

    def sometimes(self, percent: int, value: str, of: str, stream: str) -> str:
        """`value` in `percent` of the cases, and otherwise NULL."""
        return f"CASE WHEN {self.below(100, of, stream)} < {percent} THEN {value} END"

    def draws(self, rows: int, keys: int, stream: str, start: int = 0) -> str:
        """A subquery of row numbers `i`, each with a key `k` drawn from `keys` keys."""
        key = self.below(keys, "i", stream)
        return f"(SELECT i, {key} AS k FROM {numbers(start + rows, start)})"
