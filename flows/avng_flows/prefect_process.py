"""Run as a module with HOST, USUAL_PORT and FILE: serves Prefect on a port that it binds itself and names in FILE.

`prefect server start` must be told a port beforehand, which may be taken by the time that it binds.
"""

import os
import sys
from pathlib import Path

import uvicorn

from avng_flows.sockets import http_address, listening_socket


def main(host: str, usual_port: int, address_file: Path) -> None:
    listener = listening_socket(host, None, usual_port)
    api_url = f"{http_address(host, listener.getsockname()[1])}/api"
    os.environ["PREFECT_API_URL"] = api_url  # read as Prefect is imported
    from prefect.server.api.server import create_app

    app = create_app()
    partial = address_file.with_suffix(".partial")
    partial.write_text(api_url)
    partial.replace(address_file)
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
