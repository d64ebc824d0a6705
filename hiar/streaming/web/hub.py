"""The server's wearers: each one's messages to a stream of its own, with no one holding up another.

All of it runs in one thread. Long work gives way between runs of the model, and a lock for each recording
keeps its requests in order meanwhile.
"""

import asyncio
import itertools
import time
from collections import Counter, defaultdict, deque
from collections.abc import AsyncIterator, Callable, Container, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.streaming.messages import Message, check_name
from hiar.streaming.stream import Row, Steps, Stream, StreamFailed, guarded
from hiar.streaming.web.phone import Session
from hiar.streaming.web.push import Push
from hiar.streaming.web.refusals import Refusals
from hiar.streaming.web.wearer import Busy, Wearer

MAX_WEARERS = 200
IDLE_S = 60.0
MAX_ENDED = 1000  # recordings whose rows stay in memory
MAX_ENDED_SHOWN = 20
_MAX_WAITING = 64  # requests of one wearer
_TURN_S = 0.02  # how long one request works before it gives way


class Hub:
    """Routes messages and pushes to wearers.

    Args:
        open_stream: Makes the stream for a recording's name.
        emit: Takes rows as they end.
        report: Takes warnings.
        names: What the senders call a sensor, to the model's name for it.
        idle_s: A recording that sends nothing for this long is ended.
        sign: `ios` or `android` for every phone, in place of what the model and the pushes suggest.
        used_names: The recordings that already have rows where `emit` puts them. No new one gets such a name.
    """

    def __init__(
        self,
        spec: Spec,
        open_stream: Callable[[str], Stream],
        emit: Callable[[list[Row]], None],
        report: Callable[[str], None],
        names: Mapping[str, str] | None = None,
        idle_s: float = IDLE_S,
        max_wearers: int = MAX_WEARERS,
        sign: str | None = None,
        used_names: Container[str] = (),
    ) -> None:
        self.spec, self.report, self.delay_s = spec, report, open_stream("").delay_s
        self._open_stream, self._emit, self._names = open_stream, emit, dict(names or {})
        self._idle_s, self._max_wearers, self._sign = idle_s, max_wearers, sign
        self._used_names, self.refusals = used_names, Refusals(report)
        self.wearers: dict[str, Wearer] = {}  # open and ended, by the name that their rows have
        self.ended: deque[Wearer] = deque()
        self.open: dict[str, Wearer] = {}  # by the name that the sender gives, as are the next three
        self._sessions: dict[str, Session] = {}
        self._locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._waiting: Counter[str] = Counter()
        self._endings: deque[tuple[str, int]] = deque(maxlen=MAX_ENDED)
        self._turn_began = 0.0

    async def give_way(self) -> None:
        """Let the other requests work, if this one has had its turn."""
        if time.monotonic() - self._turn_began > _TURN_S:
            await asyncio.sleep(0)
            self._turn_began = time.monotonic()

    async def take_messages(
        self, recording: str, messages: Sequence[Message], request_hash: int
    ) -> list[HiarError | None]:
        """Take one request's messages for a recording. Give for each the reason why it was skipped, if any.

        `request_hash` tells a request that is sent again, which must not reopen the recording that it ended.
        """
        outcomes: list[HiarError | None] = []
        async with self._turn(recording):
            if recording not in self.open and (recording, request_hash) in self._endings:
                return [None] * len(messages)
            if any(message.sensor is not None for message in messages):
                self._admit(recording, sum(_count(message.time_s) for message in messages))
            for message in messages:
                try:
                    if message.sensor is not None:
                        sensor = self._names.get(message.sensor, message.sensor)
                        await self._push(recording, sensor, message.time_s, message.values)
                    if message.end and recording in self.open:
                        self._endings.append((recording, request_hash))
                        await self._end(recording)
                    outcomes.append(None)
                except HiarError as error:
                    outcomes.append(error)
                await self.give_way()
            if recording in self.open:
                self.open[recording].check_progress(was_refused=any(outcomes))
            if (wearer := self.open.get(recording)) is not None and not wearer.samples:
                del self.wearers[wearer.name], self.open[recording]  # refused messages take no place
                self._sessions.pop(recording, None)
        return outcomes

    async def take_push(self, push: Push) -> None:
        async with self._turn(push.recording):
            wearer = self._admit(
                push.recording, sum(len(readings.time_s) for readings in push.sensors.values())
            )
            if push.recording not in self._sessions:
                self._sessions[push.recording] = Session(
                    self.spec, self._names, self._sign, wearer.note, wearer.withdraw
                )
            await self._use(push.recording, self._sessions[push.recording].in_order(push))

    def needing_care(self) -> list[str]:
        """The recordings that are idle, or whose pushes have waited long enough for a missing one."""
        return [
            recording
            for recording, wearer in self.open.items()
            if recording not in self._waiting
            and (self._is_idle(wearer) or (recording in self._sessions and self._sessions[recording].overdue))
        ]

    async def care_for(self, recording: str, closing: bool = False) -> None:
        """Use a recording's held pushes, and end it if it is idle or the server is `closing`."""
        async with self._turn(recording, limited=False):
            await self._release(recording)
            if recording in self.open and (closing or self._is_idle(self.open[recording])):
                with suppress(StreamFailed):  # it is in the wearer's notes
                    await self._end(recording)

    async def close(self) -> None:
        for recording in list(self.open):
            await self.care_for(recording, closing=True)

    def _is_idle(self, wearer: Wearer) -> bool:
        return time.monotonic() - wearer.heard > self._idle_s

    @asynccontextmanager
    async def _turn(self, recording: str, limited: bool = True) -> AsyncIterator[None]:
        """Wait for the recording's earlier requests."""
        if limited and self._waiting[recording] >= _MAX_WAITING:
            busy = Busy(f"{_MAX_WAITING} of its requests are waiting. Send one at a time.")
            self.refusals.add(recording, None, str(busy))
            raise busy
        self._waiting[recording] += 1
        try:
            async with self._locks[recording]:
                yield
        finally:
            self._waiting[recording] -= 1
            if not self._waiting[recording]:
                del self._waiting[recording], self._locks[recording]

    def _admit(self, recording: str, samples: int) -> Wearer:
        """The wearer of a request, unless its name or a limit refuses the request."""
        try:
            wearer = self._wearer(recording)
            wearer.charge(samples)
        except HiarError as error:
            self.refusals.add(recording, None, str(error))
            raise
        return wearer

    def _wearer(self, recording: str) -> Wearer:
        """A recording's open wearer, or a new one. One whose name already has a timeline gets a number."""
        if recording not in self.open:
            check_name(recording)
            if len(self.open) >= self._max_wearers:
                raise Busy(f"{self._max_wearers} wearers are open. End one, or raise --max-wearers.")
            names = itertools.chain([recording], (f"{recording} #{n}" for n in itertools.count(2)))
            name = next(name for name in names if name not in self.wearers and name not in self._used_names)
            self.open[recording] = Wearer(self._open_stream(name), self.spec, self.report)
            self.wearers[name] = self.open[recording]
        return self.open[recording]

    async def _use(self, recording: str, pushes: list[Push]) -> None:
        """Give pushes to a stream. A bad sensor costs no other its samples, and the first fault is raised."""
        wearer, session, faults = self.open[recording], self._sessions[recording], []
        for push in pushes:
            try:
                batch = session.samples(push)
            except HiarError as error:
                batch = []
                self.refusals.add(recording, None, str(error))
                faults.append(error)
            for samples in batch:
                try:
                    await self._push(recording, *samples)
                except StreamFailed:
                    raise
                except HiarError as error:
                    faults.append(error)
        if pushes:
            wearer.check_progress(was_refused=bool(faults))
        if faults:
            raise faults[0]

    async def _release(self, recording: str) -> None:
        if recording in self._sessions:
            with suppress(HiarError):  # it is among the refusals, and no request waits for an answer
                await self._use(recording, self._sessions[recording].release())

    async def _push(self, recording: str, sensor: str, time_s: Any, values: Any) -> None:
        try:
            wearer = self._wearer(recording)
            assert wearer.stream is not None
            steps = wearer.stream.push_in_steps(sensor, time_s, values)
        except HiarError as error:
            self.refusals.add(recording, sensor, str(error))
            raise
        self.refusals.accepted(recording, sensor)
        wearer.samples += _count(time_s)
        if steps:
            await self._run(recording, wearer.stream, steps)

    async def _end(self, recording: str) -> None:
        await self._release(recording)
        if (wearer := self.open.get(recording)) is not None and wearer.stream is not None:
            wearer.freeze_signals()
            await self._run(recording, wearer.stream, wearer.stream.close_in_steps())
            self._retire(recording)

    async def _run(self, recording: str, stream: Stream, steps: Steps) -> None:
        wearer = self.open[recording]
        try:
            for rows in guarded(stream, steps):
                if rows:
                    wearer.keep(rows)
                    self._emit(rows)
                await self.give_way()
        except StreamFailed as error:
            wearer.note(str(error))
            self._retire(recording)
            raise

    def _retire(self, recording: str) -> None:
        wearer = self.open.pop(recording)
        wearer.stream = None
        self._sessions.pop(recording, None)
        self.ended.append(wearer)
        if len(self.ended) > MAX_ENDED_SHOWN:
            self.ended[-MAX_ENDED_SHOWN - 1].drop_signals()
        if len(self.ended) > MAX_ENDED:
            del self.wearers[self.ended.popleft().name]


def _count(time_s: Any) -> int:
    return 1 if time_s is None or isinstance(time_s, int | float) else len(time_s)
