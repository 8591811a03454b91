"""Turns serialised messages into objects, by the bag's own definitions or else the standard ones."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from kb_deepc.data.bags.storage import ZSTD_MAGIC, Channel, decompress
from kb_deepc.errors import DataError

MAX_DEFINITION = 200_000


@lru_cache(maxsize=256)
def decoder(channel: Channel) -> Callable[[bytes], Any]:
    """Return the function that decodes this channel's messages. Raises DataError if its type is unknown."""
    if channel.encoding not in ("cdr", "ros1"):
        raise DataError(f"{channel.topic} is encoded as '{channel.encoding}'. Only ROS messages can be read.")
    name = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", channel.type)
    store = _embedded(channel, name) or _standard()
    if name not in store.types:
        raise DataError(
            f"{channel.topic} has the type {channel.type}, and the bag has no usable definition of it. Record with "
            "mcap storage or with ROS 2 Iron or newer, which embed definitions, or relay it as a standard type."
        )
    read = store.deserialize_cdr if channel.encoding == "cdr" else store.deserialize_ros1

    def decode(data: bytes) -> Any:
        packed = channel.encoding == "cdr" and data.startswith(ZSTD_MAGIC)  # compression mode "message"
        return read(decompress(data, "zstd") if packed else data, name)

    return decode


@lru_cache(maxsize=1)
def _standard() -> Any:
    return get_typestore(Stores.LATEST)


def _embedded(channel: Channel, name: str) -> Any:
    if not 0 < len(channel.definition) <= MAX_DEFINITION:
        return None
    try:
        types = {}
        if re.search(r"\bmodule\s+\w+\s*\{", channel.definition):
            for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", channel.definition)):
                types.update(get_types_from_idl(part))
        else:
            types = get_types_from_msg(channel.definition, name)
        store = get_typestore(Stores.EMPTY)
        store.register(types)
        store.get_msgdef(name)  # fails if a nested type is missing
    except Exception:  # the parsers have many ways to refuse a definition
        return None
    return store
