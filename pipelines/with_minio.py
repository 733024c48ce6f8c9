"""python with_minio.py MINIO COMMAND...: runs the command beside a throw-away S3 server on loopback."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

HOST = "127.0.0.1"


def is_ready(port: int) -> bool:
    with suppress(OSError), closing(HTTPConnection(HOST, port, timeout=2)) as connection:
        connection.request("GET", "/minio/health/cluster")
        return connection.getresponse().status == 200
    return False


def main(minio: str, *command: str) -> int:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))  # so that the server is stopped
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    key, secret = secrets.token_hex(8), secrets.token_hex(16)
    with tempfile.TemporaryDirectory(prefix="minio-") as folder, Path(folder, "log").open("w") as log:
        own = {"HOME": folder, "PATH": os.defpath, "MINIO_ROOT_USER": key, "MINIO_ROOT_PASSWORD": secret}
        own |= dict.fromkeys(("MINIO_BROWSER", "MINIO_UPDATE", "MINIO_CALLHOME_ENABLE"), "off")
        arguments = [minio, "server", "--quiet", "--address", f"{HOST}:{port}", f"{folder}/data"]
        server = subprocess.Popen(arguments, env=own, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 60
            while not is_ready(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"The server did not start.\n{Path(log.name).read_text()}")
                time.sleep(0.1)
            given = {"TEST_S3_PORT": str(port), "TEST_S3_KEY": key, "TEST_S3_SECRET": secret}
            return subprocess.run(command, env=os.environ | given).returncode
        finally:
            server.kill()
            server.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
