"""One microgrid's writes, in order: what must be stored before it happens, and what has happened."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from mgcc.controller.store.database import Statement, StoreError
from mgcc.controller.store.records import Fact, Records

RETRY_S = 0.5
MOST_WAITING_FACTS = 10_000


class Journal:
    """Each commit also stores the microgrid's state, and the notes that wait."""

    def __init__(
        self, records: Records, snapshot: Callable[[], bytes], on_health: Callable[[StoreError | None], None]
    ) -> None:
        self.records = records
        self.failure: StoreError | None = None
        self._snapshot = snapshot
        self._on_health = on_health
        self._notes: list[tuple[tuple[Statement, ...], Callable[[], None] | None]] = []
        self._noted = asyncio.Event()
        self._turn = asyncio.Lock()

    def note(self, *statements: Statement, then: Callable[[], None] | None = None) -> None:
        """Store something that has happened as soon as the disk allows, and call `then`."""
        self._notes.append((statements, then))
        self._noted.set()

    def note_fact(self, fact: Fact, then: Callable[[], None] | None = None) -> None:
        """Add to the history. A disk that stays full must not fill the memory as well."""
        if len(self._notes) < MOST_WAITING_FACTS:
            self.note(self.records.put_fact(fact), then=then)

    async def commit(self, *statements: Statement) -> None:
        """Store these now, or raise StoreError and drop them."""
        async with self._turn:
            notes, self._notes = self._notes, []
            noted = [statement for group, _ in notes for statement in group]
            state = self.records.put_state("loop", self._snapshot())
            try:
                await self.records.store.commit([*noted, *statements, state])
            except StoreError as error:
                self._notes[:0] = notes
                self._set_health(error)
                raise
            self._set_health(None)
            for _, then in notes:
                if then is not None:
                    then()

    async def flush(self) -> None:
        """Wait until the notes are stored, however long the disk fails."""
        while True:
            with suppress(StoreError):
                return await self.commit()
            await asyncio.sleep(RETRY_S)

    async def run(self) -> None:
        """Store notes until cancelled."""
        while True:
            await self._noted.wait()
            # Most notes ride on a commit that follows at once.
            await asyncio.sleep(0.01)
            self._noted.clear()
            if self._notes or self.failure:
                await self.flush()

    def _set_health(self, failure: StoreError | None) -> None:
        if failure or self.failure:
            self.failure = failure
            self._on_health(failure)
            self._noted.set()
