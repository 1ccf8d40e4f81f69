"""The Copernicus Data Space and S5P-PAL on the loopback interface, with their known faults.

Each service has a port of its own, and so counts as another host. `elsewhere` is an object store
that no setting names. Requests are parsed strictly, so that a malformed one fails a test.
"""

import hashlib
import io
import json
import re
import threading
import time
import uuid
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import shapely

USER, PASSWORD = "someone@example.org", "pass word&=%ü"
OF_TYPE = (
    r"Attributes/OData\.CSC\.StringAttribute/any\(att:att/Name eq 'productType' and "
    r"att/OData\.CSC\.StringAttribute/Value eq '(\w{10})'\)"
)
PAL_ITEMS = "/l2/collections/L2__CHOCHO/items"
STAMP = r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3})Z"


@dataclass
class Item:
    name: str
    body: bytes
    #: When its measurements start, and where they lie.
    start: datetime
    footprint: object = None
    #: What the catalogue says in place of the truth.
    says: dict = field(default_factory=dict)
    id: str = field(default_factory=lambda: str(uuid.uuid4()))

    @property
    def s3_path(self):
        return f"/eodata/Sentinel-5P/TROPOMI/{self.name[9:19]}/{self.start:%Y/%m/%d}/{self.name}"

    def entry(self):
        return {
            "Id": self.id,
            "Name": self.name,
            "ContentLength": len(self.body),
            "Checksum": [{"Algorithm": "BLAKE3", "Value": "ab" * 32}, md5(self.body)],
            "ContentDate": {"Start": f"{self.start:%Y-%m-%dT%H:%M:%S.%f}Z"},
            "Online": True,
            "S3Path": self.s3_path,
            "Footprint": None if self.footprint is None else "geography'SRID=4326;...'",
        } | self.says

    def pack(self, described):
        """Serve it as a leftover zip. The catalogue describes the "zip" or the "granule"."""
        if described == "granule":
            self.says |= {"ContentLength": len(self.body), "Checksum": [md5(self.body)]}
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            archive.writestr(f"{self.name[:83]}/{self.name[:83]}.cdl", "netcdf")
            archive.writestr(f"{self.name[:83]}/{self.name}", self.body)
        self.body = packed.getvalue()


def md5(body):
    return {"Algorithm": "MD5", "Value": hashlib.md5(body).hexdigest()}


class Service:
    """Change its attributes to change how it behaves."""

    def __init__(self, items):
        self.items = list(items)
        self.page, self.lengths, self.if_match, self.pal_style = 1000, True, True, "links"
        #: Whether a Range is obeyed, or the status with which it is refused.
        self.ranges = True
        #: The status of a partial answer.
        self.partial = 206
        #: The host to which `download` hands its requests on.
        self.redirect = None
        #: Seconds, and downloads, for which a token serves; and renewals for which a login does.
        self.lifetime, self.uses, self.renewals = 600, 10**9, 10**9
        self.code, self.connections, self.pause = None, 4, 0.0
        #: By host, or by part of a file's name: what befalls the next requests.
        self.faults = {}
        #: Hears each download's item and first byte.
        self.watch = lambda item, start: None
        self.requests, self.grants, self.sent = [], [], []
        self.open = self.most_open = 0
        #: The S3 keys by name: for how many requests each is still too new, and then serves.
        self.keys, self.key_delay, self.key_uses, self.max_keys = {}, 0, 10**9, 2
        #: The name and secret of each key that is made; by default random ones.
        self.new_key = lambda: (f"id-{uuid.uuid4().hex}", f"secret-{uuid.uuid4().hex}")
        self._tokens, self._refresh, self._lock = {}, {}, threading.Lock()
        self._servers = {}
        for host in ("catalogue", "download", "token", "pal", "elsewhere", "s3", "s3_keys"):
            server = self._servers[host] = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
            server.service, server.host = self, host
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def url(self, host):
        return f"http://127.0.0.1:{self._servers[host].server_port}"

    def archive(self, **changes):
        """The [archive] table of the settings."""
        paths = {"catalogue": "/odata/v1", "download": "/odata/v1", "token": "/token", "pal": "/l2"}
        paths |= {"s3": "", "s3_keys": "/credentials"}
        addresses = {host: self.url(host) + path for host, path in paths.items()}
        return addresses | {"retry_wait": 0.002, "outage": 0} | changes

    def named(self, part):
        return [item for item in self.items if re.search(part, item.name)]

    def close(self, *hosts):
        for host in hosts or self._servers:
            self._servers[host].shutdown()
            self._servers[host].server_close()

    def fault(self, subject):
        with self._lock:
            due = (x for key, x in self.faults.items() if x and re.search(key, subject))
            return next(due, [None]).pop(0)

    def search(self, query):
        text, items = query["$filter"], self.items
        assert query["$orderby"] in ("ContentDate/Start asc", "ContentDate/Start desc")
        assert int(query["$top"]) <= 1000 and int(query.get("$skip", 0)) <= 10000
        kind = re.match(rf"Collection/Name eq 'SENTINEL-5P' and {OF_TYPE}", text)
        items = [x for x in items if x.name[9:19] == kind[1] and not x.name.startswith("S5P_PAL")]
        for term in text[kind.end() :].split(" and ")[1:]:
            if match := re.fullmatch(rf"ContentDate/Start (ge|lt) {STAMP}", term):
                edge = datetime.fromisoformat(match[2])
                items = [x for x in items if (x.start >= edge) == (match[1] == "ge")]
            else:
                ring = re.fullmatch(r"OData.CSC.Intersects\(area=geography'SRID=4326;(.*)'\)", term)
                area = shapely.from_wkt(ring[1])
                assert area.is_valid and shapely.box(-180, -90, 180, 90).covers(area)
                items = [x for x in items if x.footprint and area.intersects(x.footprint)]
        items.sort(key=lambda x: x.start, reverse=query["$orderby"].endswith("desc"))
        skip = int(query.get("$skip", 0))
        end = skip + min(int(query["$top"]), self.page)
        link = f"{self.url('catalogue')}/odata/v1/Products?{urlencode(query | {'$skip': end})}"
        more = {"@odata.nextLink": link} if end < len(items) else {}
        return {"value": [item.entry() for item in items[skip:end]]} | more

    def search_pal(self, query):
        first, last = (datetime.fromisoformat(x[:-1]) for x in query["datetime"].split("/"))
        items = [x for x in self.named("PAL__L2__CHOCHO") if first <= x.start <= last]
        if "bbox" in query:
            area = shapely.box(*map(float, query["bbox"].split(",")))
            items = [x for x in items if x.footprint and area.intersects(x.footprint)]
        skip = int(query.get("offset", 0))
        end = skip + min(int(query["limit"]), self.page)
        features = []
        for item in items[skip:end]:
            feature, href = {"id": item.name[:-3]}, f"{self.url('pal')}/Products({item.id})/$value"
            if self.pal_style == "old":
                feature["assets"] = {"download": {"href": href}}
                feature["properties"] = {"hash": f"md5:{md5(item.body)['Value']}"}
            else:
                asset = {"href": href, "file:size": len(item.body), "file:local_path": item.name}
                feature["assets"] = {"product": asset}
            features.append(feature)
        link = f"{self.url('pal')}{PAL_ITEMS}?{urlencode(query | {'offset': end})}"
        links = [{"rel": "next", "href": link}] * (end < len(items) and self.pal_style == "links")
        return {"features": features, "context": {"matched": len(items)}, "links": links}

    def grant(self, form):
        """The answer's status and body."""
        assert form["client_id"] == "cdse-public"
        with self._lock:
            self.grants.append(form["grant_type"])
            if form["grant_type"] == "refresh_token":
                if (left := self._refresh.get(form["refresh_token"], 0) - 1) < 0:
                    return 400, {"error": "invalid_grant", "error_description": "Not active"}
            else:
                left, known = (
                    self.renewals,
                    (form["username"], form["password"]) == (USER, PASSWORD),
                )
                if not known or (self.code and form.get("totp") not in self.code()):
                    echo = f"Invalid user credentials: {form['password']}"
                    return 401, {"error": "invalid_grant", "error_description": echo}
            access, refresh = (f"token-{uuid.uuid4().hex}" for _ in range(2))
            self._tokens[access], self._refresh[refresh] = (
                [time.time() + self.lifetime, self.uses],
                left,
            )
        return 200, {"access_token": access, "refresh_token": refresh, "expires_in": self.lifetime}

    def admit(self, authorization):
        """None, or why a download is refused."""
        with self._lock:
            token = self._tokens.get((authorization or "").removeprefix("Bearer "))
            if token is None:
                return 401, {"code": "DAT-ZIP-604", "message": "Token not found"}
            if token[0] < time.time() or token[1] <= 0:
                return 401, {"code": "DAT-ZIP-109", "message": f"Expired: {authorization}"}
            if self.open >= self.connections:
                return 429, {"code": "DAT-ZIP-100", "message": "Max session number exceeded"}
            token[1] -= 1
            self.open += 1
            self.most_open = max(self.most_open, self.open)

    def manage_keys(self, authorization, removed=None):
        """The status and body of the answer to making a key, or to removing one."""
        with self._lock:
            if (authorization or "").removeprefix("Bearer ") not in self._tokens:
                return 401, {}
            if removed:
                return 200 if self.keys.pop(removed, None) else 404, {}
            if len(self.keys) >= self.max_keys:
                return 403, {"detail": "Max number of credentials reached."}
            name, secret = self.new_key()
            self.keys[name] = [self.key_delay, self.key_uses]
        return 200, {"access_id": name, "secret": secret}

    def admit_key(self, authorization):
        """Signatures are for the real server to check."""
        name = re.match(r"AWS4-HMAC-SHA256 Credential=([\w-]+)/\d{8}/default/s3/", authorization)[1]
        with self._lock:
            key = self.keys.get(name, [0, 0])
            stage = 0 if key[0] > 0 else 1
            key[stage] -= 1
            return stage == 1 and key[1] >= 0

    def leave(self):
        with self._lock:
            self.open -= 1


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        form = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if not self.begin(form):
            return
        if self.server.host == "token":
            return self.answer(*self.server.service.grant(dict(parse_qsl(form))))
        assert datetime.fromisoformat(json.loads(form)["expiration_date"])
        self.answer(*self.server.service.manage_keys(self.headers["Authorization"]))

    def do_CONNECT(self):
        self.answer(407, {})

    def do_DELETE(self):
        name = self.path.removeprefix("/credentials/access_id/")
        if self.begin(""):
            self.answer(*self.server.service.manage_keys(self.headers["Authorization"], name))

    def do_GET(self):
        if not self.begin(""):
            return
        service, host, url = self.server.service, self.server.host, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if (host, url.path) == ("catalogue", "/odata/v1/Products"):
            return self.answer(200, service.search(query))
        if (host, url.path) == ("pal", PAL_ITEMS):
            return self.answer(200, service.search_pal(query))
        if host == "s3":
            if not service.admit_key(self.headers["Authorization"]):
                return self.answer(403, "<Error><Code>InvalidAccessKeyId</Code></Error>")
            item = next((x for x in service.items if x.s3_path == url.path), None)
            return self.deliver(item, lambda: None) if item else self.answer(404, "")
        match = re.search(r"/Products\(([\w-]+)\)/\$value$", unquote(url.path))
        item = next((x for x in service.items if match and x.id == match[1]), None)
        if item is None:
            return self.answer(404, {"detail": "Not found"})
        if target := {"download": service.redirect, "pal": "elsewhere"}.get(host):
            return self.answer(302, {}, Location=f"{service.url(target)}{url.path}?signed=key")
        if host == "elsewhere":
            return self.deliver(item, lambda: None)
        if refusal := service.admit(self.headers["Authorization"]):
            return self.answer(*refusal)
        left = []
        try:
            self.deliver(item, lambda: left.append(service.leave()))
        finally:
            if not left:
                service.leave()

    def begin(self, body):
        service, host = self.server.service, self.server.host
        service.requests.append((host, f"{self.path}\n{self.headers}\n{body}"))
        return not self.refuse(service.fault(host))

    def refuse(self, fault):
        if fault == "page":
            self.answer(200, "<!DOCTYPE html><html>Maintenance</html>")
        elif fault == "elsewhere":
            self.answer(307, {}, Location=self.server.service.url("elsewhere") + self.path)
        elif isinstance(fault, int):
            self.answer(fault, {"message": "Try later"})
        elif isinstance(fault, tuple):
            self.answer(*fault[:2], **fault[2] if fault[2:] else {})
        return fault in ("page", "elsewhere", "drop") or isinstance(fault, int | tuple)

    def answer(self, status, body, **headers):
        data = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.head(status, {"Content-Length": len(data)} | headers)
        with suppress(ConnectionError):
            self.wfile.write(data)

    def head(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        with suppress(ConnectionError):
            self.end_headers()

    def deliver(self, item, leave):
        service = self.server.service
        if self.refuse(fault := service.fault(item.name)):
            return
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if asked and service.ranges not in (True, False):
            return self.answer(service.ranges, {})
        asked = asked if service.ranges else None
        start = int(asked[1]) if asked else 0
        service.watch(item, start)
        body = item.body
        stop = min(int(asked[2]) + 1, len(body)) if asked and asked[2] else len(body)
        etag = f'"{zlib.crc32(body)}"'
        if service.if_match and self.headers.get("If-Match", etag) != etag:
            return self.answer(412, {})
        if start >= len(body):
            return self.answer(416, {})
        headers = {"ETag": etag} | ({"Content-Length": stop - start} if service.lengths else {})
        if asked:
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
        self.head(service.partial if asked else 200, headers)
        body, middle = body[start:stop], (stop - start) // 2
        if fault == "corrupt":
            body = body[:middle] + bytes([body[middle] ^ 1]) + body[middle + 1 :]
        pieces = [body[:middle]] if fault == "cut" else [body[:middle], body[middle:]]
        service.sent.append((item.name, start, sum(map(len, pieces))))
        with suppress(ConnectionError):
            for piece in pieces:
                time.sleep(service.pause)
                if piece is pieces[-1]:
                    leave()  # Before the client can know, and ask for the next file.
                self.wfile.write(piece)
