"""A loopback TCP proxy that stands in for a long, a slow or a broken network."""

import asyncio
import math
import threading
import time
from contextlib import suppress
from typing import Self

# Connections take turns on a link, this many bytes at a time.
SLICE_BYTES = 4096


class Link:
    """One direction of a line with a limited rate. Connections and proxies may share it."""

    def __init__(self, bits_per_second: float = math.inf) -> None:
        self.bits_per_second = bits_per_second
        self._free_at = 0.0
        self._lock = threading.Lock()

    async def read(self, source: asyncio.StreamReader) -> bytes:
        """The next bytes, once they have had their time on the line."""
        if self.bits_per_second == math.inf:
            return await source.read(1 << 20)
        data = await source.read(SLICE_BYTES)
        with self._lock:
            start = max(self._free_at, time.monotonic())
            arrival = self._free_at = start + 8 * len(data) / self.bits_per_second
        await asyncio.sleep(arrival - time.monotonic())
        return data


class Proxy:
    """Forwards to the address `target`, adding `round_trip` seconds to each exchange of data.

    Data crosses the link `there` on its way to the target, and `back` on its way from it.
    """

    def __init__(
        self,
        target: str,
        round_trip: float = 0.0,
        *,
        there: Link | None = None,
        back: Link | None = None,
    ) -> None:
        self.target = target
        self._there, self._back = there or Link(), back or Link()
        self._delay = round_trip / 2
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._cut = False
        self._cuts = 0

    def __enter__(self) -> Self:
        opening = asyncio.start_server(self._relay, "127.0.0.1", 0)
        self._server = self._loop.run_until_complete(opening)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def cut(self) -> None:
        """Swallow all data. The connections open now, or opened before `mend`, never recover."""
        self._cut = True
        self._cuts += 1

    def mend(self) -> None:
        self._cut = False

    def reset(self) -> None:
        """End the connections that are open, as a box in the middle does."""
        asyncio.run_coroutine_threadsafe(self._end_relays(), self._loop).result()

    async def _close(self) -> None:
        self._server.close()
        await self._end_relays()

    async def _end_relays(self) -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # lets the sockets close

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        era = -1 if self._cut else self._cuts
        host, _, port = self.target.rpartition(":")
        writers = [writer]
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(host, port)
            writers.append(far_writer)
            await asyncio.gather(
                self._pump(reader, self._there, far_writer, era),
                self._pump(far_reader, self._back, writer, era),
            )
        for each in writers:
            each.close()

    async def _pump(
        self, source: asyncio.StreamReader, link: Link, sink: asyncio.StreamWriter, era: int
    ) -> None:
        def deliver(data: bytes) -> None:
            if not sink.is_closing():
                sink.write(data)

        while data := await link.read(source):
            if era == self._cuts:
                self._loop.call_later(self._delay, deliver, data)
        await asyncio.sleep(self._delay)
        sink.close()
