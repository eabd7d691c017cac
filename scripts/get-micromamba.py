"""Install micromamba from conda-forge into the given folder. It needs py-rattler only."""

import asyncio
import os
import sys

import rattler


async def install(folder: str) -> None:
    """Find the newest micromamba that runs on this machine, and install it."""
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], ["micromamba"], virtual_packages=machine)
    await rattler.install(records, folder, show_progress=False)


asyncio.run(install(sys.argv[1]))
os._exit(0)  # The threads of py-rattler can crash an interpreter that shuts down in the usual way.
