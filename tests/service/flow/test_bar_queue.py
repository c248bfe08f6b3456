import asyncio

from streamvol.bus.links.link import Delivery
from streamvol.service.flow.bar_queue import CAPACITY, BarQueue
from tests.support.series import market

FRAME = market(1000)


async def test_it_is_bounded_and_a_flood_does_not_starve_another_source():
    queue = BarQueue()

    async def flood():
        while True:
            await queue.put(Delivery("flood", FRAME, []))

    flooding = asyncio.create_task(flood())
    await asyncio.sleep(0)
    waiting = asyncio.create_task(queue.put(Delivery("quiet", FRAME[:1], [])))
    taken = []
    for _ in range(CAPACITY // len(FRAME)):
        await asyncio.sleep(0)
        assert queue.depth < CAPACITY + len(FRAME)
        taken += [delivery.source for delivery in await queue.take()]
    flooding.cancel()
    assert waiting.done()
    assert "quiet" in taken
