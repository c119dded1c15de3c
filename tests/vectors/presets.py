#!/usr/bin/env python3
"""Writes presets.json by running each vendor's own SDK with a fixed time and nonce. Nothing is sent.

    pip install duo-client edgegrid-python veracode-api-signing binance-connector python-okx
    python3 tests/vectors/presets.py > tests/vectors/presets.json
"""

import json
import uuid
from importlib.metadata import version
from unittest.mock import Mock, patch
from urllib.parse import parse_qs, parse_qsl

import akamai.edgegrid.edgegrid as edgegrid
import binance.api
import duo_client.client as duo
import okx.utils
import requests
import veracode_api_signing.plugin_requests as veracode
import veracode_api_signing.veracode_hmac_auth as veracode_hmac

SECONDS, MILLIS = 1767323045, 1767323045678
NONCE = "0123456789ab4def8123456789abcdef"
HOSTNAME, PORT = "api.example.com", 8443
UPSTREAM = f"https://{HOSTNAME}:{PORT}"

# A method, a target, and a body as a text and how often it repeats.
REQUESTS = [
    ("GET", "/v1/plain", "", 0),
    ("GET", "/v1/a%20b;v=1?z=%C3%A9+x&a=2&a=1&e=&p=%2B%2F~%2A&m=a@b", "", 0),
    ("POST", "/v1/users", '{"name":"Zoë 山田"}', 1),
    ("POST", "/v1/bulk", "0123456789é", 30000),
    ("PUT", "/v1/users?x=1", '{"a":1}', 1),
]


def prepared(method, target, body, auth):
    request = requests.Request(method, UPSTREAM + target, data=body.encode(), auth=auth).prepare()
    assert request.path_url == target
    return target, {"authorization": request.headers["Authorization"]}


def by_duo(keys, method, target, body):
    """As Client.api_call does, which passes the host without the port."""
    path, _, query = target.partition("?")
    params, date = duo.normalize_params(parse_qs(query, keep_blank_values=True)), duo.email.utils.formatdate(SECONDS)
    client = duo.Client(keys["integration_key"], keys["secret_key"], HOSTNAME, port=PORT)
    extra = {"X-Duo-B": "2", "X-Duo-A": "1"}
    signed = duo.sign(client.ikey, client.skey, method, client.host, path, date, 5, params, body, additional_headers=extra)
    return path + "?" * bool(query) + duo.canon_params(params), {"authorization": signed, "date": date}


def by_edgegrid(keys, method, target, body):
    with patch.object(edgegrid, "eg_timestamp", lambda: "20260102T03:04:05+0000"):
        with patch.object(edgegrid, "new_nonce", lambda: uuid.UUID(NONCE)):
            return prepared(method, target, body, edgegrid.EdgeGridAuth(**keys))


def by_veracode(keys, method, target, body):
    with patch.multiple(veracode_hmac, get_current_timestamp=lambda: MILLIS, generate_nonce=lambda: NONCE):
        return prepared(method, target, body, veracode.RequestsAuthPluginVeracodeHMAC(**keys))


def by_binance(keys, method, target, body):
    path, _, query = target.partition("?")
    client = binance.api.API(**keys, base_url=UPSTREAM)
    if body:
        # The SDK never sends a body. Binance's reference signs the query and then the body.
        query += "&" * bool(query) + f"timestamp={MILLIS}"
        query += f"&signature={client._get_sign(query + body)}"
    else:
        client.send_request = Mock()
        with patch.object(binance.api, "get_timestamp", lambda: MILLIS):
            given = parse_qs(query, keep_blank_values=True)
            client.sign_request(method, path, given)
        query = client._prepare_params(client.send_request.call_args.args[2])
        assert parse_qsl(query)[-1][0] == "signature"
    return f"{path}?{query}", {"x-mbx-apikey": client.session.headers["X-MBX-APIKEY"]}


def by_okx(keys, method, target, body):
    """As the client's _request does, given a target that is already encoded."""
    stamp = "2026-01-02T03:04:05.678Z"
    signature = okx.utils.sign(okx.utils.pre_hash(stamp, method, target, body, False), keys["api_secret"])
    headers = okx.utils.get_header(keys["api_key"], signature.decode(), stamp, keys["passphrase"], "0", False)
    return target, {name.lower(): value for name, value in headers.items() if name != "x-simulated-trading"}


PRESETS = [
    ("duo", "duo-client", by_duo, {"integration_key": "DIEXAMPLEEXAMPLE0001", "secret_key": "duo-example-secret"}),
    ("akamai-edgegrid", "edgegrid-python", by_edgegrid,
     {"client_token": "akab-client", "client_secret": "ZXhhbXBsZQ==", "access_token": "akab-access"}),
    ("veracode", "veracode-api-signing", by_veracode,
     {"api_key_id": "vera01ei-" + "0123ABCD" * 4, "api_key_secret": "vera01es-" + "89abcdef" * 16}),
    ("binance", "binance-connector", by_binance, {"api_key": "example-key", "api_secret": "example-secret"}),
    ("okx", "python-okx", by_okx, {"api_key": "example-key", "api_secret": "example-secret", "passphrase": "example phrase"}),
]


def vectors(scheme, package, sign, keys):
    cases = []
    for method, target, text, repeat in REQUESTS:
        sent, headers = sign(keys, method, target, text * repeat)
        cases.append({"method": method, "target": target, "body": text, "repeat": repeat, "sent": sent, "headers": headers})
    return {"scheme": scheme, "sdk": f"{package} {version(package)}", "keys": keys, "cases": cases}


everything = {"upstream": UPSTREAM, "unix_millis": MILLIS, "nonce": NONCE, "presets": [vectors(*it) for it in PRESETS]}
print(json.dumps(everything, indent=1, ensure_ascii=False))
