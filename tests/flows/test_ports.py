import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from avng_flows.server import embedded_server
from tools.servers import answers, reserve_ports


def test_a_reserved_port_is_given_to_nobody_else():
    ours = reserve_ports(3)
    code = "from tools.servers import reserve_ports; print(*reserve_ports(3))"
    theirs = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True).split()
    assert len({*ours, *map(int, theirs)}) == len({*ours, *reserve_ports(3)}) == 6
    with ExitStack() as stack:
        handed_out = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(200)]
    assert min(handed_out) > max(ours)


@pytest.mark.slow
def test_two_prefect_servers_that_want_one_port_each_get_their_own(tmp_path):
    (wanted,) = reserve_ports(1)
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        servers = [embedded_server(tmp_path / name, usual_port=wanted) for name in "ab"]
        addresses = list(pool.map(stack.enter_context, servers))
        assert len(set(addresses)) == 2 and f"http://127.0.0.1:{wanted}/api" in addresses
        assert all(answers(f"{address}/health") for address in addresses)
