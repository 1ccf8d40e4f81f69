"""A real S3 server on the loopback interface, which checks signatures: `rclone serve s3`."""

import os
import shutil
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

KEY, SECRET = "CHOCHOTESTKEY", "secret-of/the+loopback=store"


def find_rclone():
    """Its path, if it is new enough to serve S3."""
    path = shutil.which("rclone")
    listed = path and subprocess.run([path, "serve", "--help"], capture_output=True, text=True)
    return path if listed and " s3 " in listed.stdout else None


class Relay(socketserver.ThreadingTCPServer):
    """Stands before the server, and counts the requests and the bytes of the answers."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.url = port, f"http://127.0.0.1:{self.server_address[1]}"
        self.requests, self._sizes = [], []

    def take_counts(self):
        """The requests and bytes since the last call."""
        counts = len(self.requests), sum(self._sizes)
        self.requests.clear(), self._sizes.clear()
        return counts

    def finish_request(self, client, _):
        def pump(source, target, note):
            with suppress(OSError):
                while data := source.recv(2**20):
                    note(data)
                    target.sendall(data)
            with suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)

        def note_request(data):
            self.requests += [time.monotonic()] * data.count(b"GET /")

        with socket.create_connection(("127.0.0.1", self.port)) as server:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=pump, args=(client, server, note_request), daemon=True).start()
            pump(server, client, lambda data: self._sizes.append(len(data)))


@contextmanager
def s3_server(root):
    """Serves the folders in `root` as buckets. It opens one port, and reads no configuration."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [find_rclone(), "serve", "s3", root, "--addr", f"127.0.0.1:{port}", "--read-only"]
    command += ["--auth-key", f"{KEY},{SECRET}", "--config", "", "--buffer-size", "0"]
    # With an ETag, it would read the whole file for each request. The date then pins the version.
    command += ["--etag-hash", "", "--log-level", "ERROR"]
    environment = {"PATH": os.environ["PATH"], "HOME": str(root)}
    with subprocess.Popen(command, env=environment) as server, Relay(port) as relay:
        try:
            while not _listens(port):
                assert server.poll() is None, "rclone has ended"
                time.sleep(0.05)
            threading.Thread(target=relay.serve_forever, args=(0.01,), daemon=True).start()
            yield relay
            relay.shutdown()
        finally:
            server.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def upload(items, root):
    for item in items:
        (path := root / item.s3_path.removeprefix("/")).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(item.body)
