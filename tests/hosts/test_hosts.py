"""One job over two hosts. Needs root and iproute2.

Each host is a set of namespaces, with its own name, address, shared memory and temporary folder. Their one cable
joins them to each other and to nothing else. They share this machine's file system, as nodes share a cluster's.
"""

import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from hpcstoch.store import results
from tests.desk import ROOT, RUN, TIMEOUT, expected_driver, is_open_mpi, kill, mpiexec, numbers, wait_for

ADDRESSES = {"alpha": "192.0.2.1", "beta": "192.0.2.2"}  # reserved for documentation
JOB = """
lattice = { kind = "chain", size = 100 }
model = { kind = "ising", bias = { ramp = "tanh", from = 0, to = 1 } }
time = { tau = 5 }
observables = { M = { kind = "magnetization" } }
solver = { method = "kmc", paths = 200000 }
sweep = { "lattice.size" = [90, 100, 110, 120] }
"""


class Host:
    def __init__(self, name, folder):
        self.name, temporary = name, folder / f"tmp-{name}"
        temporary.mkdir()
        boot = f"hostname {name}; mount -t tmpfs shm /dev/shm; mount -t sysfs sys /sys; mount --bind hosts /etc/hosts"
        self.keeper = subprocess.Popen(  # the namespaces last until its input is closed
            [
                "unshare",
                "--net",
                "--uts",
                "--ipc",
                "--mount",
                "sh",
                "-ec",
                f"{boot}; ip link set lo up; echo up; read _",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.keeper.stdout.readline() == b"up\n"
        self._namespace = os.readlink(f"/proc/{self.keeper.pid}/ns/net")
        assert self._namespace != os.readlink("/proc/self/ns/net")
        enter = ["nsenter", f"--target={self.keeper.pid}", "--net", "--uts", "--ipc", "--mount", f"--wdns={folder}"]
        self.enter = [*enter, "env", f"TMPDIR={temporary}", f"PYTHONPATH={ROOT}"]

    def start(self, *command):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen([*self.enter, *map(str, command)], text=True, **pipes)

    def shell(self, *command):
        process = self.start(*command)
        output = process.communicate(timeout=TIMEOUT)[0]
        assert process.returncode == 0, output
        return output

    def processes(self):
        found = []
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with suppress(OSError):
                found += [int(link.parts[2])] * (os.readlink(link) == self._namespace)
        return found

    def kill(self):
        """Kill every process of the host, which takes its end of the cable along."""
        wait_for(lambda: kill(pids := self.processes()) or not pids)
        self.keeper.communicate()


@pytest.fixture
def hosts(desk):
    (desk.folder / "job.toml").write_text(JOB)
    Path("hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in ADDRESSES.items()))
    with ExitStack() as running:
        hosts = []
        for name in ADDRESSES:
            hosts.append(Host(name, desk.folder))
            running.callback(lambda host=hosts[-1]: host.keeper.returncode is None and host.kill())
        hosts[0].shell(*f"ip link add cable type veth peer name cable netns {hosts[1].keeper.pid}".split())
        for host in hosts:
            host.shell("sh", "-ec", f"ip address add {ADDRESSES[host.name]}/24 dev cable; ip link set cable up")
        wait_for(lambda: all(host.shell("cat", "/sys/class/net/cable/operstate") == "up\n" for host in hosts))
        cases = "".join(f'{host.name}) shift; exec {shlex.join(host.enter)} sh -c "$*";;\n' for host in hosts)
        Path("remote").write_text(f"#!/bin/sh\ncase $1 in\n{cases}esac\nexit 255\n")  # in the place of ssh
        Path("remote").chmod(0o755)
        yield hosts


def across(*arguments):
    """hpcstoch with one rank on each host, which talk over TCP."""
    remote, names = Path("remote").absolute(), ",".join(ADDRESSES)
    if is_open_mpi():
        options = f"--host {names} --bind-to none --prtemca plm_ssh_agent {remote} --mca pml ob1 --mca btl tcp,self"
    else:
        options = f"-hosts {names} -launcher rsh -launcher-exec {remote} -genv UCX_TLS tcp,self -genv FI_PROVIDER tcp"
    return [*mpiexec(2), *options.split(), sys.executable, "-m", "hpcstoch", *arguments]


_expected = []


@pytest.fixture
def expected(desk, hosts):
    if not _expected:
        _expected.append(desk.reference())
    return _expected[0]


def test_two_hosts_give_the_rows_of_one_process(desk, hosts, expected):
    assert "2 in one communicator, on 2 nodes" in hosts[0].shell(*across("doctor"))
    alone = hosts[0].start("env", "--chdir=/dev/shm", *across("doctor")).communicate(timeout=TIMEOUT)[0]
    assert "1 of 2 ranks do not see" in alone
    hosts[0].shell(*across(*RUN))
    assert numbers(desk.output) == expected
    assert results.read(desk.output).attributes["driver"] == expected_driver(2)


@pytest.mark.parametrize("victim", [0, 1], ids=["the host of rank 0", "the other host"])
def test_a_job_that_loses_a_host_resumes_on_the_other(desk, hosts, expected, victim):
    survivor = hosts[1 - victim]
    process = hosts[0].start(*across(*RUN, "--checkpoint-every", "0.001"))
    wait_for(lambda: process.poll() is not None or any(path.stat().st_size for path in desk.work.glob("*.journal")))
    assert process.poll() is None, process.communicate()[0]
    hosts[victim].kill()
    kill(set(survivor.processes()) - {survivor.keeper.pid})  # as a scheduler ends the rest of such a job
    process.communicate(timeout=TIMEOUT)
    assert not desk.output.exists()

    log = survivor.shell(sys.executable, "-m", "hpcstoch", *RUN)
    assert "already done" in log and " 0 units to run" not in log
    assert numbers(desk.output) == expected and not desk.work.exists()
