"""A web server for a folder, on 127.0.0.1, that answers ranges and logs the bytes that it sends.

It runs in a process of its own, since GDAL may wait for an answer while it holds Python's lock.
"""

import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.answer(with_body=False)

    def do_GET(self):
        self.answer(with_body=True)

    def answer(self, with_body):
        folder = self.server.folder
        file = folder / self.path.partition("?")[0].lstrip("/")
        if with_body and (faults := sorted(folder.glob("fault-*"))):
            faults[0].unlink(missing_ok=True)
            self.send_error(503)
        elif not file.is_file():
            self.send_error(404)
        else:
            self.send(file.read_bytes(), with_body)

    def send(self, content, with_body):
        total = len(content)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        self.send_response(206 if wanted else 200)
        if wanted:
            first, last = int(wanted[1]), min(int(wanted[2] or total), total - 1)
            content = content[first : last + 1]
            self.send_header("Content-Range", f"bytes {first}-{last}/{total}")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Accept-Ranges", "bytes")
        self.end_headers()
        if with_body:
            with (self.server.folder / "sent.log").open("a") as log:
                print(len(content), file=log)
            self.wfile.write(content)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder = Path(sys.argv[1])
    print(server.server_port, flush=True)
    server.serve_forever()
