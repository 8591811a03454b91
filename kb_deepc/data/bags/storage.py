"""What the walkers of the three storage formats share.

`rosbags` decodes every message, but its readers sort by time and refuse a file that lacks its index.
Sorting interleaves the runs on both sides of a clock reset, and a recorder that was killed leaves no
index. The walkers therefore go through a file in the order of writing, as far as it is whole.
"""

import bz2
import sys
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_CHUNK = 2**28
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SAMPLES = 20  # messages of each topic that a listing reads
_DECOMPRESSORS: dict[str, Any] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}


class Channel(NamedTuple):
    """A topic and its type. `definition` is empty if the bag embeds none. `encoding` is `cdr` or `ros1`."""

    topic: str
    type: str
    definition: str
    encoding: str


Record = tuple[Channel, int, bytes]  # with the receive time in nanoseconds, and the serialised message


@dataclass
class Contents:
    """What a walk has met so far. Topics are keyed by `topic_key`.

    `wanted` is the topics to read in full, or None to read the first few messages of every topic.
    """

    wanted: Collection[str] | None
    channels: dict[str, Channel] = field(default_factory=dict)
    needed: set[str] = field(default_factory=set)
    counts: Counter[str] = field(default_factory=Counter)
    stated: Counter[str] = field(default_factory=Counter)
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    damage: list[str] = field(default_factory=list)

    def add(self, channel: Channel) -> Channel:
        """Note a channel, and return it."""
        self.channels.setdefault(topic_key(channel.topic), channel)
        if self.wanted is None or any(may_mean(topic, channel.topic) for topic in self.wanted):
            self.needed.add(topic_key(channel.topic))
        return channel

    def needs(self, channel: Channel) -> bool:
        """Whether the walk must visit this channel's messages."""
        return topic_key(channel.topic) in self.needed

    def meet(self, channel: Channel, time: int) -> bool:
        """Count one message, and return whether to read it."""
        key = topic_key(channel.topic)
        self.counts[key] += 1
        if self.wanted is not None:
            return key in self.needed
        first, last = self.spans.get(key, (time, time))
        self.spans[key] = min(first, time), max(last, time)
        return self.counts[key] <= _SAMPLES


def topic_key(topic: str) -> str:
    """Bags and users differ on the leading slash."""
    return topic.lstrip("/")


def may_mean(given: str, topic: str) -> bool:
    """Whether the name `given` can stand for `topic`. A relative name can be in any namespace."""
    return topic_key(given) == topic_key(topic) or (not given.startswith("/") and topic.endswith("/" + given))


def decompress(data: bytes, method: str) -> bytes:
    """Return as much of `data` as is there. Raises ValueError if it is damaged or grows past `MAX_CHUNK`."""
    if method in ("", "none"):
        return data
    try:
        result = bytes(_DECOMPRESSORS[method]().decompress(data, max_length=MAX_CHUNK + 1))
    except (KeyError, OSError, RuntimeError, zstd.ZstdError):
        raise ValueError(f"a block cannot be unpacked as {method[:20]}") from None
    check_size(len(result))
    return result


def check_size(size: int) -> int:
    """Return `size`. Raises ValueError if one block of that many bytes is past the limit."""
    if size > MAX_CHUNK:
        raise ValueError(f"a block is larger than the limit of {MAX_CHUNK >> 20} MiB")
    return size
